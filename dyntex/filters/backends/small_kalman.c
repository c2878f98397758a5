/* The Kalman filter, log-likelihood, smoother and score of a small system, as a Python extension module.
 *
 * This file takes the arrays from compiled.py, splits the sequences into groups that share their covariances, and runs
 * the forward and backward passes over each group. The headers hold the arithmetic of a single step.
 */
#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include "job.h"
#include "factored.h"
#include "prepared.h"
#include "filter.h"
#include "smoother.h"
#include "score.h"

/* The backward pass reads the records of one segment of steps at a time, and they may take this many doubles (4 MB).
 * With fewer, ordinary sequences have to be filtered twice. With more, the records fall out of the cache. */
static const ptrdiff_t SEGMENT_DOUBLES = 1 << 19;

/* A segment has at least this many steps. With fewer, the checkpoints of a wide system would fill the memory. */
static const ptrdiff_t MIN_SEGMENT_STEPS = 64;

typedef enum { PRECISE, IMPRECISE, OUT_OF_MEMORY } Outcome;

/* This memory serves one call, and so one thread. */
typedef struct {
    Transition transition;
    Observation observation;
    double adjoints[MAX_MEMBERS * MAX_STATES]; /* (members, n) These are the smoother's r. */
    Matrix information;                        /* This is N = Cov(r), for the score. */
    Posterior posterior;
    double *score_scratch;
    double *records; /* The step records are followed by the checkpoints. There is room for `capacity` doubles. */
    size_t capacity;
} Workspace;

/* A segment is a range of a group's steps, with the memory for their records. */
typedef struct {
    ptrdiff_t start, steps;
    double *records;       /* The first record holds the filter's state before the step `start`. */
    ptrdiff_t record_size; /* This counts doubles. */
    int keeps_records;     /* A backward pass needs every record. Without one, two records are used in turn. */
} Segment;

/* Return the memory of the record that the filter writes after so many of the segment's steps. */
INLINE double *record_after(const Segment *segment, ptrdiff_t steps) {
    return segment->records + (segment->keeps_records ? steps : steps % 2) * segment->record_size;
}

INLINE int wants_posterior(const Job *job) {
    return wants(job, SMOOTHED_COVARIANCES) || wants(job, LAG_ONE_COVARIANCES);
}

INLINE int wants_backward_pass(const Job *job) {
    return wants(job, SMOOTHED_MEANS) || wants_posterior(job) || wants(job, START_SCORE);
}

/* Take the smoother or the score from after `step` to after the step before. */
INLINE void backward_step(int n, const Job *job, const Group *group, ptrdiff_t step, const StepRecord *previous,
                          const StepRecord *record, Workspace *work) {
    int count = prepare_observation(job, group->first, step, &work->observation);
    if (step == group->length - 1) {
        set_zero(group->members * n, work->adjoints);
        set_zero(n * n, work->information);
        start_posterior(n, record, work->posterior);
    }
    /* The covariances need V as the filter left it, so they come first. */
    if (wants_posterior(job)) smooth_covariances(n, job, group, step, count, previous, record, work->posterior);
    if (!wants(job, SMOOTHED_MEANS) && !wants(job, START_SCORE)) return;
    reorthogonalize(n, record);
    if (wants(job, SMOOTHED_MEANS)) {
        smooth_means(n, job, group, step, count, record, work->adjoints);
        return;
    }
    if (count)
        score_observation(n, job, group, &work->observation, record, work->adjoints, work->information,
                          work->score_scratch);
    score_transition(n, job, group, step, previous, record, work->adjoints, work->information);
}

/* Filter the segment's steps, and return whether they kept their precision. `log_likelihoods` may be NULL. */
INLINE int forward_pass(int n, const Job *job, const Group *group, const Segment *segment, Workspace *work,
                        double *log_likelihoods) {
    int precise = 1;
    StepRecord previous = step_record(n, group->members, record_after(segment, 0));
    for (ptrdiff_t k = 0; k < segment->steps; k++) {
        StepRecord record = step_record(n, group->members, record_after(segment, k + 1));
        precise &= filter_step(n, job, group, segment->start + k, &work->transition, &work->observation, &previous,
                               &record, log_likelihoods);
        previous = record;
    }
    return precise;
}

/* Take the smoother or the score back through the segment's steps, from the records of the forward pass. */
INLINE void backward_pass(int n, const Job *job, const Group *group, const Segment *segment, Workspace *work) {
    for (ptrdiff_t k = segment->steps - 1; k >= 0; k--) {
        StepRecord previous = step_record(n, group->members, record_after(segment, k));
        StepRecord record = step_record(n, group->members, record_after(segment, k + 1));
        backward_step(n, job, group, segment->start + k, &previous, &record, work);
    }
}

/* Each small n gets a copy of a pass with its loops unrolled, which makes it two or three times as fast. Every install
 * has to compile the copies, so the backward pass, which has far more code, gets fewer of them. */
typedef int ForwardPass(const Job *, const Group *, const Segment *, Workspace *, double *);
typedef void BackwardPass(const Job *, const Group *, const Segment *, Workspace *);

#define FORWARD_PASS(name, n)                                                                             \
    int name(const Job *job, const Group *group, const Segment *segment, Workspace *work, double *sums) { \
        return forward_pass(n, job, group, segment, work, sums);                                          \
    }
#define BACKWARD_PASS(name, n)                                                               \
    void name(const Job *job, const Group *group, const Segment *segment, Workspace *work) { \
        backward_pass(n, job, group, segment, work);                                         \
    }
FIXED_SIZE FORWARD_PASS(forward_1, 1)
FIXED_SIZE FORWARD_PASS(forward_2, 2)
FIXED_SIZE FORWARD_PASS(forward_3, 3)
FIXED_SIZE FORWARD_PASS(forward_4, 4)
FIXED_SIZE FORWARD_PASS(forward_5, 5)
FIXED_SIZE FORWARD_PASS(forward_6, 6)
FIXED_SIZE FORWARD_PASS(forward_7, 7)
FIXED_SIZE FORWARD_PASS(forward_8, 8)
static FORWARD_PASS(forward_any_size, job->n)
FIXED_SIZE BACKWARD_PASS(backward_1, 1)
FIXED_SIZE BACKWARD_PASS(backward_2, 2)
FIXED_SIZE BACKWARD_PASS(backward_3, 3)
FIXED_SIZE BACKWARD_PASS(backward_4, 4)
static BACKWARD_PASS(backward_any_size, job->n)

static ForwardPass *forward_pass_for(int n) {
    static ForwardPass *const unrolled[] = {forward_1, forward_2, forward_3, forward_4,
                                            forward_5, forward_6, forward_7, forward_8};
    return n <= (int)(sizeof unrolled / sizeof *unrolled) ? unrolled[n - 1] : forward_any_size;
}

static BackwardPass *backward_pass_for(int n) {
    static BackwardPass *const unrolled[] = {backward_1, backward_2, backward_3, backward_4};
    return n <= (int)(sizeof unrolled / sizeof *unrolled) ? unrolled[n - 1] : backward_any_size;
}

static int reserve_records(Workspace *work, size_t doubles) {
    if (doubles > work->capacity) {
        free(work->records);
        work->records = malloc(doubles * sizeof(double));
        work->capacity = work->records ? doubles : 0;
    }
    return work->records != NULL;
}

/* Compute all wanted outputs of one group.
 *
 * The filter runs through the segments of steps in order, and saves its state at the start of each as a checkpoint.
 * The backward pass then takes the segments in reverse order, and filters each again from its checkpoint to get its
 * records back. So a long sequence needs little memory. */
static Outcome run_group(const Job *job, const Group *group, Workspace *work) {
    int n = job->n, members = group->members, backward = wants_backward_pass(job), precise = 1;
    ptrdiff_t record_size = step_record_size(n, job->m, members), checkpoint_size = state_size(n, members);
    ptrdiff_t segment_steps = backward ? Py_MAX(SEGMENT_DOUBLES / record_size, MIN_SEGMENT_STEPS) : group->length;
    ptrdiff_t segments = (group->length + segment_steps - 1) / segment_steps;
    ptrdiff_t slots = backward ? Py_MIN(segment_steps, group->length) + 1 : 2;
    if (!reserve_records(work, slots * record_size + segments * checkpoint_size)) return OUT_OF_MEMORY;
    double *records = work->records, *checkpoints = records + slots * record_size;
    double log_likelihoods[MAX_MEMBERS] = {0};

    /* Before step 0 the state is exactly zero, so U = I and D = 0. */
    set_zero(checkpoint_size, checkpoints);
    set_identity(n, checkpoints);
    for (ptrdiff_t visit = 0; visit < 2 * segments - 1; visit++) {
        int first_visit = visit < segments;
        ptrdiff_t number = first_visit ? visit : 2 * segments - 2 - visit;
        /* The last segment is filtered only once, so it is a full one, and the first takes the remainder. */
        ptrdiff_t stop = group->length - (segments - 1 - number) * segment_steps, steps = Py_MIN(segment_steps, stop);
        Segment segment = {stop - steps, steps, records, record_size, backward};
        double *sums = first_visit && wants(job, LOG_LIKELIHOOD) ? log_likelihoods : NULL;

        copy(checkpoint_size, records, checkpoints + number * checkpoint_size);
        precise &= forward_pass_for(n)(job, group, &segment, work, sums);
        const double *final_state = record_after(&segment, steps);
        precise &= all_finite(checkpoint_size, final_state);
        if (visit < segments - 1)
            copy(checkpoint_size, checkpoints + (number + 1) * checkpoint_size, final_state);
        else if (backward)
            backward_pass_for(n)(job, group, &segment, work);
    }

    for (int member = 0; member < members; member++) {
        if (wants(job, LOG_LIKELIHOOD)) *entry(job, LOG_LIKELIHOOD, group->first + member, 0) = log_likelihoods[member];
        if (wants(job, SMOOTHED_MEANS)) precise &= all_finite(n, row(job, SMOOTHED_MEANS, group->first + member, 0));
    }
    return precise ? PRECISE : IMPRECISE;
}

static int have_same_gaps(const Job *job, ptrdiff_t one, ptrdiff_t other) {
    if (job->extents[one].length != job->extents[other].length) return 0;
    const double *first = row(job, Y, one, 0), *second = row(job, Y, other, 0);
    for (ptrdiff_t i = 0; i < job->extents[one].length * job->m; i++)
        if (!isnan(first[i]) != !isnan(second[i])) return 0;
    return 1;
}

/* Return the group that starts at sequence `first` and ends before `stop` at the latest. */
static Group next_group(const Job *job, ptrdiff_t first, ptrdiff_t stop) {
    Group group = {first, job->extents[first].length, 1};
    /* Sequences go alone if they have gains of their own, or if each needs a score of its own. */
    for (int name = ARRAY_A; name <= ARRAY_P0; name++)
        if (job->arrays[name].sequence_stride) return group;
    if (job->arrays[START_SCORE].sequence_stride) return group;
    while (group.members < MAX_MEMBERS && first + group.members < stop &&
           have_same_gaps(job, first, first + group.members))
        group.members++;
    return group;
}

/* Run the sequences from `first` up to `stop`, and return the worst outcome. */
static Outcome run_sequences(const Job *job, ptrdiff_t first, ptrdiff_t stop) {
    Outcome outcome = OUT_OF_MEMORY;
    Workspace *work = malloc(sizeof(Workspace));
    int *integers = malloc(2 * job->m * sizeof(int));
    double *doubles = malloc((observation_doubles(job) + score_scratch_doubles(job)) * sizeof(double));
    if (work && integers && doubles) {
        work->transition.A = work->transition.Q = NULL;
        work->observation = empty_observation(job, integers, doubles);
        work->score_scratch = doubles + observation_doubles(job);
        work->records = NULL;
        work->capacity = 0;
        outcome = PRECISE;
        while (first < stop && outcome != OUT_OF_MEMORY) {
            Group group = next_group(job, first, stop);
            Outcome of_group = group.length ? run_group(job, &group, work) : PRECISE;
            outcome = Py_MAX(outcome, of_group);
            first += group.members;
        }
        free(work->records);
    }
    free(work);
    free(integers);
    free(doubles);
    return outcome;
}

/* Point the job at the buffers, and return whether their shapes fit together and cover the sequences to be run.
 *
 * Every buffer of `views` has three dimensions. Those with a row for each step have the shape (1, rows, size). */
static int describe_job(Job *job, const Py_buffer *views, const Py_buffer *extents, ptrdiff_t first, ptrdiff_t stop) {
    for (int name = 0; name < ARRAY_COUNT; name++)
        if (views[name].obj ? views[name].ndim != 3 || views[name].itemsize != sizeof(double) : name <= Y) return 0;
    ptrdiff_t n = views[INITIAL_MEAN].shape[2], m = views[Y].shape[2], rows = views[Y].shape[1], longest = 0;
    if (n < 1 || n > MAX_STATES || m < 1 || first < 0 || stop > extents->len / (ptrdiff_t)sizeof(Extent)) return 0;
    *job = (Job){.extents = extents->buf, .n = (int)n, .m = (int)m, .diagonal_noise = views[ARRAY_R].shape[2] == m};
    for (ptrdiff_t sequence = first; sequence < stop; sequence++) {
        Extent extent = job->extents[sequence];
        if (extent.first_row < 0 || extent.length < 0 || extent.first_row + extent.length > rows) return 0;
        longest = Py_MAX(longest, extent.length);
    }

    ptrdiff_t sizes[ARRAY_COUNT] = {
        n * n, n * n, m * n, job->diagonal_noise ? m : m * m, n * n, n, n, m,
        m, n, n * n, n, n * n, n * n,
        1, score_size(n, n, 0), score_size(n, n, 0), score_size(n, m, job->diagonal_noise),
    };
    for (int name = 0; name < ARRAY_COUNT; name++) {
        if (!views[name].obj) continue;
        ptrdiff_t sequences = views[name].shape[0], steps = views[name].shape[1], size = views[name].shape[2];
        int by_row = name >= Y && name < LOG_LIKELIHOOD;
        int fits = by_row ? sequences == 1 && steps == rows
                          : (sequences == 1 || sequences >= stop) && (steps == 1 || steps >= longest);
        if (!fits || size != sizes[name]) return 0;
        job->arrays[name] = (Array){views[name].buf, sequences > 1 ? steps * size : 0, steps > 1 ? size : 0};
    }
    /* The three scores come together. They and the smoothed means use the same adjoints, so only one may be wanted. */
    int scores = wants(job, START_SCORE) + wants(job, TRANSITION_SCORE) + wants(job, OBSERVATION_SCORE);
    return scores == 0 || (scores == 3 && !wants(job, SMOOTHED_MEANS));
}

/* This is run(arrays, extents, first, stop) in Python. `arrays` is a tuple in the order of job.h, with None for each
 * output that is not wanted. The outputs must be zero at first. The result says whether precision was kept. */
static PyObject *run(PyObject *module, PyObject *arguments) {
    PyObject *arrays, *result = NULL;
    Py_buffer views[ARRAY_COUNT] = {{0}}, extents;
    Py_ssize_t first, stop;
    Job job;
    if (!PyArg_ParseTuple(arguments, "O!y*nn", &PyTuple_Type, &arrays, &extents, &first, &stop)) return NULL;
    for (int name = 0; name < ARRAY_COUNT && !PyErr_Occurred(); name++) {
        PyObject *array = PyTuple_GetItem(arrays, name);
        if (array && array != Py_None)
            PyObject_GetBuffer(array, &views[name], PyBUF_C_CONTIGUOUS | (name > Y ? PyBUF_WRITABLE : 0));
    }
    if (!PyErr_Occurred() && !describe_job(&job, views, &extents, first, stop))
        PyErr_SetString(PyExc_ValueError, "the arrays' shapes do not fit together");
    if (!PyErr_Occurred()) {
        Outcome outcome;
        Py_BEGIN_ALLOW_THREADS
        outcome = run_sequences(&job, first, stop);
        Py_END_ALLOW_THREADS
        result = outcome == OUT_OF_MEMORY ? PyErr_NoMemory() : PyBool_FromLong(outcome == PRECISE);
    }
    for (int name = 0; name < ARRAY_COUNT; name++) PyBuffer_Release(&views[name]);
    PyBuffer_Release(&extents);
    return result;
}

static PyMethodDef methods[] = {
    {"run", run, METH_VARARGS, "Fill the outputs of the sequences first:stop, and return whether precision was kept."},
    {NULL},
};
static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "small_kalman", NULL, 0, methods};

PyMODINIT_FUNC PyInit_small_kalman(void) { return PyModuleDef_Init(&module); }
