/* What the files that touch Python share. They keep to the stable ABI, so one build serves every
 * Python from 3.11. They use no format with a #, which 3.11 refuses in a build made with 3.13. */
#ifndef MODULE_H
#define MODULE_H

#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdbool.h>
#include <stdint.h>

#define ROUNDS ((long long)1 << 40)

static inline bool require(bool condition, const char *problem) {
    if (!condition) PyErr_SetString(PyExc_ValueError, problem);
    return condition;
}

/* datagrams.c. Only Linux has read_datagrams. */
PyObject *split_usual_uplink(PyObject *module, PyObject *const *arguments, Py_ssize_t count);
PyObject *read_datagrams(PyObject *module, PyObject *arguments);

#endif
