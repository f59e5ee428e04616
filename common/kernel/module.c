/* The extension commonack._kernel. _kernel.pyi describes its functions.
 *
 * The arguments of the schemes' functions are checked here, so their files can trust them.
 */
#include "module.h"

#include <stdlib.h>
#include <string.h>

#include "kernel.h"

/* The longest payload, as for encode_ack. */
#define MAX_BITS (1 << 24)
/* Encoding fewer items is quicker than handing the GIL over. */
enum { FEWEST_WITHOUT_GIL = 32 };

static bool check_frame(long long round, Py_ssize_t k, Py_ssize_t bits, int variant) {
    return require(round >= 0 && round < ROUNDS, "the round is out of range") &&
           require(k >= 1 && k <= MAX_K, "K is out of range") &&
           require(bits >= 8 && bits <= MAX_BITS && bits % 8 == 0, "B is out of range") &&
           require(variant >= 0 && variant < VARIANTS, "the variant is out of range");
}

static bool check_le(Py_ssize_t k, Py_ssize_t bits) {
    return require(k <= bits, "K is larger than B");
}

static bool digest_of(PyObject *item, uint64_t round, block *digest) {
    if (PyBytes_Check(item)) {
        *digest = digest_of_bytes(round, (const uint8_t *)PyBytes_AsString(item),
                                  (size_t)PyBytes_Size(item));
        return true;
    }
    unsigned long long number = PyLong_AsUnsignedLongLong(item);
    *digest = digest_of_number(round, number);
    return number != (unsigned long long)-1 || !PyErr_Occurred();
}

/* One encoding's items and result. `thread` is set while the GIL is released. */
typedef struct {
    block *digests;
    size_t k;
    PyObject *payload;
    uint8_t *bytes;
    PyThreadState *thread;
} encoding;

static PyObject *end_encoding(encoding *e, int variant) {
    PyObject *result = NULL;

    if (e->thread) PyEval_RestoreThread(e->thread);
    if (variant >= 0) result = Py_BuildValue("iO", variant, e->payload);
    else if (variant == NO_SOLUTION) result = Py_NewRef(Py_None);
    else if (variant == NO_MEMORY) PyErr_NoMemory();
    Py_XDECREF(e->payload);
    free(e->digests);
    return result;
}

/* Hashes the items, and releases the GIL. Returns 0, or what to give end_encoding. */
static int start_encoding(encoding *e, PyObject *items, Py_ssize_t bits, long long round) {
    e->k = (size_t)PyList_Size(items);
    if (!(e->digests = malloc(e->k * sizeof *e->digests))) return NO_MEMORY;
    for (size_t i = 0; i < e->k; i++) {
        PyObject *item = PyList_GetItem(items, (Py_ssize_t)i);
        if (!item || !digest_of(item, (uint64_t)round, &e->digests[i])) return INTERRUPTED;
    }
    if (!(e->payload = PyBytes_FromStringAndSize(NULL, bits / 8))) return INTERRUPTED;
    e->bytes = memset(PyBytes_AsString(e->payload), 0, (size_t)bits / 8);
    if (e->k >= FEWEST_WITHOUT_GIL) e->thread = PyEval_SaveThread();
    return 0;
}

/* Runs Python's signal handlers, so that Ctrl-C can end a long encoding. */
static bool goes_on(void *context) {
    encoding *e = context;
    bool is_interrupted;

    if (e->thread) PyEval_RestoreThread(e->thread);
    is_interrupted = PyErr_CheckSignals();
    if (e->thread) e->thread = PyEval_SaveThread();
    return !is_interrupted;
}

static PyObject *encode_ribbon(PyObject *module, PyObject *arguments) {
    encoding e = {0};
    PyObject *items;
    Py_ssize_t bits;
    long long round;
    int failure;

    (void)module;
    if (!PyArg_ParseTuple(arguments, "O!nL", &PyList_Type, &items, &bits, &round) ||
        !check_frame(round, PyList_Size(items), bits, 0))
        return NULL;
    if ((failure = start_encoding(&e, items, bits, round))) return end_encoding(&e, failure);
    return end_encoding(&e, ribbon_encode(e.digests, e.k, e.bytes, (size_t)bits));
}

static PyObject *encode_le(PyObject *module, PyObject *arguments) {
    encoding e = {0};
    PyObject *items;
    Py_ssize_t bits;
    long long round;
    int failure;

    (void)module;
    if (!PyArg_ParseTuple(arguments, "O!nL", &PyList_Type, &items, &bits, &round) ||
        !check_frame(round, PyList_Size(items), bits, 0) ||
        !check_le(PyList_Size(items), bits))
        return NULL;
    if ((failure = start_encoding(&e, items, bits, round))) return end_encoding(&e, failure);
    return end_encoding(&e, le_encode(e.digests, e.k, e.bytes, (size_t)bits, goes_on, &e));
}

/* The arguments of a membership test. */
typedef struct {
    block digest;
    const uint8_t *payload;
    Py_ssize_t k, size;
    int variant;
} question;

static bool parse_question(PyObject *arguments, question *q) {
    PyObject *payload, *item;
    long long round;

    if (!PyArg_ParseTuple(arguments, "SniLO", &payload, &q->k, &q->variant, &round, &item))
        return false;
    q->payload = (const uint8_t *)PyBytes_AsString(payload);
    q->size = PyBytes_Size(payload);
    return check_frame(round, q->k, q->size <= MAX_BITS ? 8 * q->size : 0, q->variant) &&
           digest_of(item, (uint64_t)round, &q->digest);
}

static PyObject *is_in_ribbon(PyObject *module, PyObject *arguments) {
    question q;

    (void)module;
    if (!parse_question(arguments, &q)) return NULL;
    return PyBool_FromLong(
        ribbon_holds(q.digest, (size_t)q.k, (unsigned)q.variant, q.payload, 8 * (size_t)q.size));
}

static PyObject *is_in_le(PyObject *module, PyObject *arguments) {
    question q;

    (void)module;
    if (!parse_question(arguments, &q) || !check_le(q.k, 8 * q.size)) return NULL;
    return PyBool_FromLong(
        le_holds(q.digest, (size_t)q.k, (unsigned)q.variant, q.payload, 8 * (size_t)q.size));
}

static PyObject *draw_gamma(PyObject *module, PyObject *const *arguments, Py_ssize_t count) {
    unsigned long long words[4];
    double shape;

    (void)module;
    if (!require(count == 5, "a salt's two words, a device, a round and a shape are needed"))
        return NULL;
    for (int i = 0; i < 4; i++)
        if ((words[i] = PyLong_AsUnsignedLongLong(arguments[i])) == ULLONG_MAX && PyErr_Occurred())
            return NULL;
    shape = PyFloat_AsDouble(arguments[4]);
    if (PyErr_Occurred() || !require(shape > 1 && shape <= 1e9, "the shape is out of range"))
        return NULL;
    return PyFloat_FromDouble(
        gamma_draw((block){words[0], words[1]}, (block){words[2], words[3]}, shape));
}

static PyMethodDef functions[] = {
    {"encode_ribbon", encode_ribbon, METH_VARARGS, NULL},
    {"encode_le", encode_le, METH_VARARGS, NULL},
    {"is_in_ribbon", is_in_ribbon, METH_VARARGS, NULL},
    {"is_in_le", is_in_le, METH_VARARGS, NULL},
    {"draw_gamma", (PyCFunction)(void (*)(void))draw_gamma, METH_FASTCALL, NULL},
    {"split_usual_uplink", (PyCFunction)(void (*)(void))split_usual_uplink, METH_FASTCALL, NULL},
#ifdef __linux__
    {"read_datagrams", read_datagrams, METH_VARARGS, NULL},
#endif
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, .m_name = "commonack._kernel", .m_methods = functions,
};

PyMODINIT_FUNC PyInit__kernel(void) {
    const char *off = getenv("COMMONACK_PURE_PYTHON");

    if (off && *off && strcmp(off, "0")) {
        PyErr_SetString(PyExc_ImportError, "COMMONACK_PURE_PYTHON is set");
        return NULL;
    }
    return PyModule_Create(&definition);
}
