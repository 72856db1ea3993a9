/* Holds up a jump of R's, for an error or an interrupt, until Rust has run its destructors.
 * This is in C because Rust cannot call setjmp(). */
#include <Rinternals.h>
#include <setjmp.h>

/* Where the last jump was going. It is made once, because making it can itself fail. */
static SEXP continuation;

void fulcrum_init_unwind(void) {
  continuation = R_MakeUnwindCont();
  R_PreserveObject(continuation);
}

static void return_on_jump(void *start, Rboolean jump) {
  if (jump) {
    longjmp(*(jmp_buf *)start, 1);
  }
}

/* The value of work(data), or a null pointer if R jumped out of it. */
SEXP fulcrum_protect(SEXP (*work)(void *), void *data) {
  jmp_buf start;
  if (setjmp(start)) {
    return NULL;
  }
  SEXP value = R_UnwindProtect(work, data, return_on_jump, &start, continuation);
  /* R leaves the value here, which would keep it alive. */
  SETCAR(continuation, R_NilValue);
  return value;
}

void fulcrum_resume(void) {
  R_ContinueUnwind(continuation);
}
