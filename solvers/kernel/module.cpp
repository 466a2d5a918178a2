// The Python module wrom.native._kernel: checks the arrays and picks the processor's instruction set.
#include <Python.h>

#include <string_view>
#include <type_traits>

#include "affine_solve.hpp"
#include "sparse_product.hpp"

namespace {

struct Variant {
  const char* name;
  bool (*supported)();
  void (*solve)(wrom::Batch&);
  void (*multiply)(const wrom::Product&);
};

// Each kernel is compiled once for each instruction set.
#define KERNELS(name, Vector, ...)                                               \
  __attribute__((__VA_ARGS__)) void solve_##name(wrom::Batch& batch) {           \
    wrom::solve_batch<Vector>(batch);                                            \
  }                                                                              \
  __attribute__((__VA_ARGS__)) void multiply_##name(const wrom::Product& task) { \
    wrom::multiply<Vector>(task);                                                \
  }

#if defined(__x86_64__)
KERNELS(avx512, wrom::Eight, target("avx512f,avx512dq,fma,prefer-vector-width=512"), flatten)
KERNELS(avx2, wrom::Four, target("avx2,fma"), flatten)
#endif
KERNELS(portable, wrom::Two, flatten)

const Variant variants[] = {  // the best first
#if defined(__x86_64__)
    {"avx512",
     [] { return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"); },
     solve_avx512, multiply_avx512},
    {"avx2", [] { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); },
     solve_avx2, multiply_avx2},
#endif
    {"portable", [] { return true; }, solve_portable, multiply_portable},
};
const Variant* chosen = nullptr;

// A C-contiguous array of doubles or of 32-bit integers, borrowed for the length of a call.
template <class T = double>
struct Array {
  static constexpr bool real = std::is_same_v<T, double>;
  Py_buffer view{};
  bool borrow(PyObject* object, int dimensions, int flags = 0) {
    if (PyObject_GetBuffer(object, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | flags) < 0)
      return false;
    if (view.ndim == dimensions && std::string_view(view.format) == (real ? "d" : "i")) return true;
    PyErr_Format(PyExc_ValueError, "expected an array of %s with %d dimensions",
                 real ? "float64" : "int32", dimensions);
    return false;
  }
  T* data() const { return static_cast<T*>(view.buf); }
  Py_ssize_t operator[](int axis) const { return view.shape[axis]; }
  ~Array() {
    if (view.obj) PyBuffer_Release(&view);
  }
};

PyObject* misfit() {
  PyErr_SetString(PyExc_ValueError, "the arrays do not fit together");
  return nullptr;
}

bool append(PyObject* list, PyObject* item) {
  const bool done = item && PyList_Append(list, item) == 0;
  Py_XDECREF(item);
  if (!done) Py_DECREF(list);
  return done;
}

PyObject* solve(PyObject*, PyObject* args) {
  PyObject* given[4];
  Array<> matrices, thetas, loads, result;
  if (!PyArg_UnpackTuple(args, "solve", 4, 4, given, given + 1, given + 2, given + 3) ||
      !matrices.borrow(given[0], 3) || !thetas.borrow(given[1], 2) || !loads.borrow(given[2], 2) ||
      !result.borrow(given[3], 2, PyBUF_WRITABLE))
    return nullptr;
  wrom::Batch batch{thetas[0],     matrices[0],  matrices[1],   matrices[2], matrices.data(),
                    thetas.data(), loads.data(), result.data(), {}};
  if (batch.n < 1 || batch.rows < batch.n || thetas[1] != batch.terms ||
      loads[0] != batch.points || loads[1] != batch.rows || result[0] != batch.points ||
      result[1] != batch.rows)
    return misfit();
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

PyObject* multiply(PyObject*, PyObject* args) {
  PyObject* given[5];
  Array<std::int32_t> offsets, columns;
  Array<> entries, vectors, result;
  if (!PyArg_UnpackTuple(args, "multiply", 5, 5, given, given + 1, given + 2, given + 3, given + 4) ||
      !offsets.borrow(given[0], 1) || !columns.borrow(given[1], 1) || !entries.borrow(given[2], 1) ||
      !vectors.borrow(given[3], 3) || !result.borrow(given[4], 3, PyBUF_WRITABLE))
    return nullptr;
  const wrom::Product task{vectors[0],     vectors[1],     vectors[2],     offsets.data(),
                           columns.data(), entries.data(), vectors.data(), result.data()};
  const auto below = [](const Array<std::int32_t>& indices, Py_ssize_t end) {
    return std::all_of(indices.data(), indices.data() + indices[0],
                       [end](std::int32_t index) { return 0 <= index && index < end; });
  };
  if (offsets[0] != task.size + 1 || columns[0] != entries[0] || result[0] != task.count ||
      result[1] != task.size || result[2] != task.steps || !below(offsets, entries[0] + 1) ||
      !below(columns, task.size))
    return misfit();
  Py_BEGIN_ALLOW_THREADS
  chosen->multiply(task);
  Py_END_ALLOW_THREADS
  Py_RETURN_NONE;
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
    {"multiply", multiply, METH_VARARGS, "Fill `result` with a CSR matrix times each step."},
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
