// What the C++ modules of PyTensor include. Parsing it takes longer than compiling most of them.
#include <Python.h>
#include <math.h>
#include <numpy/arrayobject.h>
#include <numpy/arrayscalars.h>
#include <numpy/npy_math.h>
#include <algorithm>
#include <vector>
