#include <R_ext/Rdynload.h>

void R_init_fulcrum_extendr(DllInfo *dll);
void fulcrum_init_unwind(void);

/* R looks for this name. Calling into Rust from here also keeps the linker from dropping it. */
void R_init_fulcrum(DllInfo *dll) {
  fulcrum_init_unwind();
  R_init_fulcrum_extendr(dll);
}
