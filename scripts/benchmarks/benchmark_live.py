"""`dyntex restore --realtime` between two pipes, for ten minutes: its delay and its memory."""

import argparse
import subprocess
import threading
import time
from pathlib import Path

import numpy as np
import psutil

import dyntex
from dyntex.texture.camera import Camera
from dyntex.video.reading.clip import Clip
from harness import DYNTEX, finish, report

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path, help="it is played to and fro")
    parser.add_argument("model", type=Path)
    parser.add_argument("--fps", type=float, default=20)
    parser.add_argument("--seconds", type=float, default=600)
    options = parser.parse_args()
    model = dyntex.TextureModel.load(options.model)
    size = model.width, model.height
    del model
    camera = Camera(2, 0)
    levels = np.stack([camera.capture(frame) for batch in Clip(options.clip).batches(size) for frame in batch])
    levels = levels.round().clip(1, 255).astype(np.uint8)
    levels = np.concatenate([levels, levels[-2:0:-1]])
    command = [*DYNTEX, "restore", "-", "--model", options.model, "-o", "-", "--realtime", "--fps", str(options.fps)]
    process = psutil.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0)
    shown: list[float] = []

    def watch() -> None:
        frame = memoryview(bytearray(3 * size[0] * size[1]))
        filled = 0
        while count := process.stdout.readinto(frame[filled:]):
            filled = (filled + count) % len(frame)
            if not filled:
                shown.append(time.perf_counter())

    watcher = threading.Thread(target=watch)
    watcher.start()
    process.stdin.write(levels[0].tobytes())
    while not shown and process.poll() is None:
        time.sleep(0.001)
    sent, memory = [shown[0]], []
    for tick in range(1, round(options.seconds * options.fps)):
        time.sleep(max(0, shown[0] + tick / options.fps - time.perf_counter()))
        sent.append(time.perf_counter())
        process.stdin.write(levels[tick % len(levels)].tobytes())
        if tick % round(options.fps) == 0:
            memory.append(process.memory_info().rss)
    process.stdin.close()
    watcher.join()
    print(process.stderr.read().decode().strip())

    # Output k is the answer to tick k, or to a later one.
    count = min(len(sent), len(shown))
    delays = (np.array(shown[:count]) - sent[:count])[1:] * options.fps
    tenth = len(memory) // 10
    report("frames out less frames in", len(shown) - len(sent), at_least=-2, at_most=2)
    report("median delay, frame periods", np.median(delays))
    report("frames out within two periods, %", 100 * (delays <= 2).mean(), at_least=99)
    report("memory, GB", max(memory) / 1e9)
    report(
        "  last tenth against second tenth, ratio", max(memory[-tenth:]) / max(memory[tenth : 2 * tenth]), at_most=1.02
    )
    finish()
