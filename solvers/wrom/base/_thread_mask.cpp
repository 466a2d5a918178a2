// This module blocks or unblocks a signal in another thread, for which POSIX has no call.
//
// The thread is sent SIGURG. When a handler returns, Linux gives the thread the signal mask that is
// saved in the handler's context, so the handler edits that. SIGURG is ignored by default, which
// makes one that arrives late harmless.

#include <Python.h>

#ifdef __linux__
#include <signal.h>
#include <sys/syscall.h>
#include <ucontext.h>
#include <unistd.h>

#include <atomic>

namespace {

constexpr int pause_microseconds = 50, most_pauses = 20000;

// Python's interpreter lock is held throughout, so there is one request at a time.
std::atomic<long> requested_thread;
std::atomic<int> requested_signal;
std::atomic<bool> requested_block, answered;

void edit_mask(int, siginfo_t*, void* context) {
  if (syscall(SYS_gettid) != requested_thread) return;
  sigset_t* mask = &static_cast<ucontext_t*>(context)->uc_sigmask;
  requested_block ? sigaddset(mask, requested_signal) : sigdelset(mask, requested_signal);
  answered = true;
}

bool change_mask(long thread, int number, bool blocked) {
  requested_thread = thread;
  requested_signal = number;
  requested_block = blocked;
  answered = false;
  struct sigaction ours = {}, before;
  ours.sa_sigaction = edit_mask;
  ours.sa_flags = SA_SIGINFO | SA_RESTART;
  sigfillset(&ours.sa_mask);  // The new mask only holds once the handler has returned.
  sigaction(SIGURG, &ours, &before);
  const auto send = [thread](int sent) { return syscall(SYS_tgkill, getpid(), thread, sent) == 0; };
  if (send(SIGURG)) {
    // Signal 0 only asks whether the thread still exists.
    for (int k = 0; k < most_pauses && !answered && send(0); ++k) usleep(pause_microseconds);
  }
  sigaction(SIGURG, &before, nullptr);
  return answered;
}

}  // namespace
#else
static bool change_mask(long, int, bool) { return false; }
#endif

static PyObject* set_blocked(PyObject*, PyObject* arguments) {
  long thread;
  int number, blocked;
  if (!PyArg_ParseTuple(arguments, "lip", &thread, &number, &blocked)) return nullptr;
  return PyBool_FromLong(change_mask(thread, number, blocked));
}

PyMODINIT_FUNC PyInit__thread_mask() {
  static PyMethodDef methods[] = {{"set_blocked", set_blocked, METH_VARARGS, nullptr}, {}};
  static PyModuleDef module = {PyModuleDef_HEAD_INIT, "_thread_mask", nullptr, -1, methods,
                               nullptr, nullptr, nullptr, nullptr};
  return PyModule_Create(&module);
}
