// The Python module wrom.online._kernel: checks the arrays and picks the processor's instruction set.
#include <Python.h>

#include <string_view>

#include "affine_solve.hpp"

namespace {

struct Variant {
  const char* name;
  bool (*supported)();
  void (*solve)(wrom::Batch&);
};

#if defined(__x86_64__)
__attribute__((target("avx512f,avx512dq,fma,prefer-vector-width=512"), flatten)) void solve_avx512(
    wrom::Batch& batch) {
  wrom::solve_batch<wrom::Eight>(batch);
}
__attribute__((target("avx2,fma"), flatten)) void solve_avx2(wrom::Batch& batch) {
  wrom::solve_batch<wrom::Four>(batch);
}
#endif
__attribute__((flatten)) void solve_portable(wrom::Batch& batch) {
  wrom::solve_batch<wrom::Two>(batch);
}

const Variant variants[] = {  // the best first
#if defined(__x86_64__)
    {"avx512",
     [] { return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"); },
     solve_avx512},
    {"avx2", [] { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); },
     solve_avx2},
#endif
    {"portable", [] { return true; }, solve_portable},
};
const Variant* chosen = nullptr;

// A C-contiguous array of doubles, borrowed for the length of a call.
struct Array {
  Py_buffer view{};
  bool borrow(PyObject* object, int dimensions, int flags = 0) {
    if (PyObject_GetBuffer(object, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | flags) < 0)
      return false;
    if (view.ndim == dimensions && std::string_view(view.format) == "d") return true;
    PyErr_Format(PyExc_ValueError, "expected a float64 array of %d dimensions", dimensions);
    return false;
  }
  double* data() const { return static_cast<double*>(view.buf); }
  Py_ssize_t operator[](int axis) const { return view.shape[axis]; }
  ~Array() {
    if (view.obj) PyBuffer_Release(&view);
  }
};

bool append(PyObject* list, PyObject* item) {
  const bool done = item && PyList_Append(list, item) == 0;
  Py_XDECREF(item);
  if (!done) Py_DECREF(list);
  return done;
}

PyObject* solve(PyObject*, PyObject* args) {
  PyObject* given[4];
  Array matrices, thetas, loads, result;
  if (!PyArg_UnpackTuple(args, "solve", 4, 4, given, given + 1, given + 2, given + 3) ||
      !matrices.borrow(given[0], 3) || !thetas.borrow(given[1], 2) || !loads.borrow(given[2], 2) ||
      !result.borrow(given[3], 2, PyBUF_WRITABLE))
    return nullptr;
  wrom::Batch batch{thetas[0],     matrices[0],  matrices[1],   matrices[2], matrices.data(),
                    thetas.data(), loads.data(), result.data(), {}};
  if (batch.n < 1 || batch.rows < batch.n || thetas[1] != batch.terms ||
      loads[0] != batch.points || loads[1] != batch.rows || result[0] != batch.points ||
      result[1] != batch.rows) {
    PyErr_SetString(PyExc_ValueError, "the arrays' shapes do not fit together");
    return nullptr;
  }
  bool out_of_memory = false;
  Py_BEGIN_ALLOW_THREADS
  try {
    chosen->solve(batch);
  } catch (const std::bad_alloc&) {
    out_of_memory = true;
  }
  Py_END_ALLOW_THREADS
  if (out_of_memory) return PyErr_NoMemory();
  PyObject* rejected = PyList_New(0);
  for (auto point : batch.rejected)
    if (!rejected || !append(rejected, PyLong_FromSsize_t(point))) return nullptr;
  return rejected;
}

PyObject* instruction_sets(PyObject*, PyObject*) {
  PyObject* names = PyList_New(0);
  for (const Variant& variant : variants)
    if (!names || (variant.supported() && !append(names, PyUnicode_FromString(variant.name))))
      return nullptr;
  return names;
}

PyObject* use(PyObject*, PyObject* args) {
  const char* name;
  if (!PyArg_ParseTuple(args, "s", &name)) return nullptr;
  for (const Variant& variant : variants)
    if (std::string_view(name) == variant.name && variant.supported()) {
      chosen = &variant;
      Py_RETURN_NONE;
    }
  return PyErr_Format(PyExc_ValueError, "this processor has no instruction set '%s'", name);
}

PyMethodDef methods[] = {
    {"solve", solve, METH_VARARGS, "Fill `result`; return the points that need pivoting."},
    {"instruction_sets", instruction_sets, METH_NOARGS, "Those of this processor, best first."},
    {"use", use, METH_VARARGS, "Choose an instruction set, to test or time it."},
    {nullptr, nullptr, 0, nullptr},
};
PyModuleDef module = {PyModuleDef_HEAD_INIT, "_kernel", nullptr, -1,     methods,
                      nullptr,               nullptr,   nullptr, nullptr};

}  // namespace

PyMODINIT_FUNC PyInit__kernel() {
  for (chosen = variants; !chosen->supported();) ++chosen;
  return PyModule_Create(&module);
}
