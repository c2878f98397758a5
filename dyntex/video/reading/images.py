"""Reading image files, including TIFF stacks, at their full depth; and cropping and scaling one image.

Pillow decodes images of 8 bits and deep grey images. It keeps only the upper byte of deep colour, so those files are
decoded by tifffile or by libav.

An image is deep if it has more than 8 bits for each sample. A stack is a file whose frames can be read in any order.
libav is the set of ffmpeg's libraries.
"""

import logging
import re
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import accumulate
from pathlib import Path

import av
import numpy as np
import tifffile
from PIL import ExifTags, Image

from ..._support.errors import DyntexError, warn
from ..geometry import Size
from .arrays import ReadFrame, Stack
from .depth import RangeRule, Samples, Scaler, as_bytes

# For each EXIF orientation, these quarter turns anticlockwise, and then perhaps a mirror, make the image upright.
_UPRIGHT = {2: (0, True), 3: (2, False), 4: (2, True), 5: (3, True), 6: (3, False), 7: (1, True), 8: (1, False)}
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # These cover both byte orders, and BigTIFF.
_TIFF_HEADER_BYTES = 8
_PNG_DEPTH_OFFSET = 24  # This byte of a PNG file holds the bits for each sample.
_PPM_SPACE = rb"(?:\s|#[^\n]*\n)+"  # Comments may stand between the fields of a PPM header.
_DEEP_PPM = re.compile(_PPM_SPACE.join([b"P6", rb"\d+", rb"\d+", rb"65535\s"]))
# The SIZ segment of a JPEG 2000 stream has 36 bytes of sizes, the number of channels, and the first one's bits less 1.
_DEEP_JPEG_2000 = re.compile(rb"\xff\x4f\xff\x51.{36}\x00[\x03\x04]\x0f", re.DOTALL)
_HEAD_BYTES = 4096  # The depth is looked for in so many first bytes. With fewer, a comment or a profile would hide it.


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Turn and mirror an image (height, width, channels) as its EXIF orientation says."""
    turns, mirrored = _UPRIGHT.get(orientation, (0, False))
    return np.rot90(pixels, turns)[:, :: -1 if mirrored else 1]


def _from_pillow(image: Image.Image) -> np.ndarray:
    """Return the samples (height, width, 1 or 3) of a Pillow image, without alpha."""
    if image.mode[0] in "IF":  # Converting deep grey would clip it to 8 bits.
        return np.asarray(image)[..., None]
    return np.asarray(image if image.mode == "RGB" else image.convert("RGBA"))[..., :3]


def _from_libav(data: bytes, codec: str) -> np.ndarray:
    """Decode a whole file of 16-bit colour to uint16 (height, width, 3)."""
    decoder = av.CodecContext.create(codec, "r")
    frame = [*decoder.decode(av.Packet(data)), *decoder.decode(None)][0]  # type: ignore[attr-defined]
    return frame.to_ndarray(format="rgb48le")


def _deep_colour_codec(image: Image.Image, head: bytes) -> str | None:
    """Return libav's name for the codec of an image of 16-bit colour, whose file starts with `head`, or else None."""
    if image.format == "PNG" and head[_PNG_DEPTH_OFFSET] == 16 and image.mode[0] != "I":
        return "png"
    if image.format == "JPEG2000" and _DEEP_JPEG_2000.search(head):
        return "jpeg2000"
    return "ppm" if _DEEP_PPM.match(head) else None


def _as_own_file(tiff: tifffile.TiffFile, page: tifffile.TiffPage) -> bytes:
    """Return a TIFF file that holds just this page of 16-bit colour, still compressed, since libav reads one page.

    The file is an 8-byte header, the page's strips, and a directory of the tags that describe them (TIFF 6.0, part 2).
    """
    strips = []
    for offset, length in zip(page.dataoffsets, page.databytecounts, strict=True):
        tiff.filehandle.seek(offset)
        strips.append(tiff.filehandle.read(length))
    lengths = [len(strip) for strip in strips]
    tags = {
        "ImageWidth": [page.imagewidth],
        "ImageLength": [page.imagelength],
        "BitsPerSample": [page.bitspersample] * page.samplesperpixel,
        "Compression": [page.compression],
        "PhotometricInterpretation": [page.photometric],
        "StripOffsets": list(accumulate(lengths[:-1], initial=_TIFF_HEADER_BYTES)),
        "SamplesPerPixel": [page.samplesperpixel],
        "RowsPerStrip": [page.rowsperstrip],
        "StripByteCounts": lengths,
        "PlanarConfiguration": [page.planarconfig],
        "Predictor": [page.predictor],
    }
    order = tiff.byteorder
    body = b"".join(strips)
    directory = struct.pack(order + "H", len(tags))
    for name, values in tags.items():
        entry = values[0]
        if len(values) > 1:  # Several values are stored in the body, and the entry holds their offset.
            entry = _TIFF_HEADER_BYTES + len(body)
            body += struct.pack(f"{order}{len(values)}I", *values)
        directory += struct.pack(order + "HHII", tifffile.TIFF.TAGS[name], tifffile.DATATYPE.LONG, len(values), entry)
    header = _TIFF_SIGNATURES[order == ">"] + struct.pack(order + "I", _TIFF_HEADER_BYTES + len(body))
    return header + body + directory + bytes(4)  # The offset 0 says that no other page follows.


@contextmanager
def _decoding(name: str) -> Iterator[list[logging.LogRecord]]:
    """Turn any failure of the block into a `DyntexError`, since image decoders raise many kinds of error.

    What tifffile logs meanwhile is kept off the terminal, and is collected in the list that the block is given.
    """
    logged: list[logging.LogRecord] = []

    def collect(record: logging.LogRecord) -> bool:
        logged.append(record)
        return False

    logging.getLogger("tifffile").addFilter(collect)
    try:
        yield logged
    except DyntexError:
        raise
    except Exception as error:
        raise DyntexError(f"{name} is not a readable image") from error
    finally:
        logging.getLogger("tifffile").removeFilter(collect)


class ImageFile:
    """An image in any format but TIFF, as a stack of one frame."""

    count = 1

    def __init__(self, path: Path) -> None:
        """Note the path. The file is not opened until its frame is read."""
        self.name = str(path)
        self._path = path

    @contextmanager
    def opened(self) -> Iterator[ReadFrame]:
        """Give the function that reads the frame."""
        yield lambda _: self._read()

    def _read(self) -> np.ndarray:
        with _decoding(self.name), open(self._path, "rb") as file:
            head = file.read(_HEAD_BYTES)
            with Image.open(file) as image:
                if image.format in ("PNG", "WEBP") and getattr(image, "is_animated", False):
                    warn(f"{self.name} is an animation, of which only the first frame is read")
                if codec := _deep_colour_codec(image, head):
                    pixels = _from_libav(self._path.read_bytes(), codec)
                else:
                    pixels = _from_pillow(image)
                return _upright(pixels, image.getexif().get(ExifTags.Base.Orientation, 1))


class TiffStack:
    """The pages of a TIFF file, read one at a time. Thumbnails are not frames."""

    def __init__(self, path: Path) -> None:
        """List the pages, without decoding any."""
        self.name = str(path)
        self._path = path
        with _decoding(self.name) as logged, open(path, "rb") as file, tifffile.TiffFile(file) as tiff:
            self._refuse_hyperstack(tiff)
            pages = (page.aspage() for page in tiff.pages)
            self._pages = [number for number, page in enumerate(pages) if not (page.is_reduced or page.is_mask)] or [0]
            self.count = len(self._pages)
            # Beyond 4 GB, ImageJ writes one page only, and stores the other frames straight after its data.
            self._is_one_block = self.count == 1 and (tiff.is_imagej or tiff.is_shaped) and tiff.series[0].is_truncated
            if self._is_one_block:
                self.count = tiff.series[0].size // tiff.pages.first.size
        if any(record.levelno >= logging.ERROR for record in logged):
            warn(f"{self.name} is cut off or damaged, and may have had more than the {self.count} pages that are found")

    def _refuse_hyperstack(self, tiff: tifffile.TiffFile) -> None:
        """Refuse a microscope's file whose pages interleave channels or focal planes with time."""
        imagej = tiff.imagej_metadata or {}
        lengths = {axis: int(imagej.get(axis, 1)) for axis in ("frames", "slices", "channels")}
        for letter, axis in zip("TZC", lengths, strict=True):
            if found := re.search(rf'Size{letter}="(\d+)"', tiff.ome_metadata or ""):
                lengths[axis] = int(found[1]) // (tiff.pages.first.samplesperpixel if letter == "C" else 1)
        if sum(length > 1 for length in lengths.values()) > 1:
            listed = ", ".join(f"{length} {axis}" for axis, length in lengths.items() if length > 1)
            raise DyntexError(f"{self.name} is a hyperstack of {listed}; save one channel and slice of it, or RGB")

    @contextmanager
    def opened(self) -> Iterator[ReadFrame]:
        """Open the file, and give the function that reads one page."""
        with ExitStack() as stack:
            with _decoding(self.name):
                tiff = stack.enter_context(tifffile.TiffFile(stack.enter_context(open(self._path, "rb"))))
            images: list[Image.Image] = []  # Pillow opens the file only if a page needs it.

            def by_pillow(page: int) -> np.ndarray:
                if not images:
                    images.append(stack.enter_context(Image.open(stack.enter_context(open(self._path, "rb")))))
                images[0].seek(page)
                images[0].load()  # This also turns the page upright, as Pillow does for TIFF alone.
                return _from_pillow(images[0])

            def read(index: int) -> np.ndarray:
                with _decoding(self.name if self.count == 1 else f"page {index} of {self.name}"):
                    return self._read(tiff, index, by_pillow)

            yield read

    def _read(self, tiff: tifffile.TiffFile, index: int, by_pillow: ReadFrame) -> np.ndarray:
        """Decode one frame with the first decoder that knows its colours and its compression."""
        number = 0 if self._is_one_block else self._pages[index]
        page = tiff.pages[number].aspage()
        orientation = int(page.tags.valueof("Orientation", 1))
        is_inverted = page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and page.dtype == np.uint16
        is_grey = page.photometric == tifffile.PHOTOMETRIC.MINISBLACK or is_inverted
        # Some programs call three channels grey with two extra samples.
        is_rgb = page.photometric == tifffile.PHOTOMETRIC.RGB or (is_grey and page.samplesperpixel == 3)
        if page.imagedepth > 1:
            raise DyntexError(f"{self.name} holds a volume in one page; save each frame as a page of its own")
        if self._is_one_block:
            assert page.dtype is not None
            tiff.filehandle.seek(page.dataoffsets[0] + index * page.nbytes)
            samples = tiff.filehandle.read_array(tiff.byteorder + page.dtype.char, page.size).reshape(page.shape)
        elif (is_rgb or is_grey) and page.bitspersample >= 8:
            try:
                samples = page.asarray(maxworkers=1)
            except (ValueError, NotImplementedError, ImportError):  # tifffile needs another package for LZW and JPEG.
                if not is_rgb or page.bitspersample == 8:
                    return _inverted(by_pillow(number), page) if is_inverted else by_pillow(number)
                if page.is_tiled or page.dtype != np.uint16:
                    raise DyntexError(
                        f"{self.name} has a compression that needs the package imagecodecs for its kind of colour; "
                        "install that, or save the file without compression"
                    ) from None
                return _upright(_from_libav(_as_own_file(tiff, page), "tiff"), orientation)
        else:
            return by_pillow(number)
        samples = np.moveaxis(samples, page.axes.index("S"), -1) if "S" in page.axes else samples[..., None]
        samples = _upright(samples[..., : 3 if is_rgb else 1], orientation)
        return _inverted(samples, page) if is_inverted else samples


def _inverted(samples: np.ndarray, page: tifffile.TiffPage) -> np.ndarray:
    """Turn a page in which 0 is white into one in which 0 is black. Pillow does that only for up to 8 bits."""
    return (2**page.bitspersample - 1 - samples).astype(np.uint16)


def _is_tiff(path: Path) -> bool:
    """Return whether the file starts as a TIFF file does, whatever its name."""
    with suppress(OSError), open(path, "rb") as file:
        return file.read(4) in _TIFF_SIGNATURES
    return False


def open_image(path: Path) -> Stack:
    """Return an image file as a stack of frames."""
    return TiffStack(path) if _is_tiff(path) else ImageFile(path)


def read_image(path: Path, range_rule: RangeRule | None = None) -> np.ndarray:
    """Read an image, or the first page of a stack, as upright uint8 RGB (height, width, 3) without alpha."""
    with open_image(path).opened() as read:
        pixels = read(0)
    if pixels.dtype != np.uint8:
        samples = Samples.of(pixels)
        scaler = Scaler(range_rule or RangeRule(), str(path))
        scaler.samplers.append(lambda _: [samples])
        pixels = as_bytes(scaler.grey_levels(samples))
    return np.array(np.broadcast_to(pixels, (*pixels.shape[:2], 3)))


def crop_and_scale(image: np.ndarray, size: Size) -> np.ndarray:
    """Crop uint8 RGB to its largest central part with the shape of `size`, and scale that to `size` bicubically."""
    rows, columns, _ = image.shape
    width, height = size
    kept_rows = max(1, min(rows, round(columns * height / width)))
    kept_columns = max(1, min(columns, round(rows * width / height)))
    top = (rows - kept_rows) // 2
    left = (columns - kept_columns) // 2
    image = image[top : top + kept_rows, left : left + kept_columns]
    if image.shape[:2] == (height, width):
        return image
    return np.array(Image.fromarray(image).resize(size, Image.Resampling.BICUBIC))
