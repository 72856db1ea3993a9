//! The calls into R that can allocate, signal or be interrupted. Only R's thread may make them.
//!
//! R leaves such a call by a jump, which would skip Rust's destructors. So each jump is caught and
//! returned as [`Failure::Jump`]. The entry point then returns `NULL`, and R calls `rust_resume()`.
//! Nothing here may be called in between, since that would lose the jump.

use std::ffi::{c_char, c_int, c_void};

use extendr_api::prelude::{extendr, extendr_module, GetSexp, Robj};
use extendr_api::AsTypedSlice;
use extendr_ffi::{
    cetype_t, R_BaseEnv, R_NamesSymbol, R_NilValue, R_xlen_t, Rf_allocVector, Rf_mkCharLenCE,
    Rf_protect, Rf_setAttrib, Rf_unprotect, Rf_xlength, INTEGER, REAL, SET_STRING_ELT,
    SET_VECTOR_ELT, SEXP, SEXPTYPE, TYPEOF, VECTOR_ELT,
};

use crate::failure::{Failure, Fallible};

#[allow(improper_ctypes)] // R's objects cross only as opaque pointers.
extern "C" {
    fn fulcrum_protect(work: extern "C" fn(*mut c_void) -> SEXP, data: *mut c_void) -> SEXP;
    fn fulcrum_resume() -> !;
    fn R_CheckUserInterrupt();
    fn Rf_eval(call: SEXP, environment: SEXP) -> SEXP;
    fn Rf_lang3(function: SEXP, first: SEXP, second: SEXP) -> SEXP;
}

/// Runs `work`, which must hold nothing that has a destructor.
fn protected<Work: Fn() -> SEXP + Copy>(mut work: Work) -> Fallible<Robj> {
    extern "C" fn run<Work: Fn() -> SEXP>(work: *mut c_void) -> SEXP {
        // SAFETY: this is the pointer that `protected` passes below.
        unsafe { (*work.cast::<Work>())() }
    }
    // SAFETY: `work` outlives the call, and a value that is not null is one of R's objects.
    unsafe {
        let value = fulcrum_protect(run::<Work>, std::ptr::from_mut(&mut work).cast());
        (!value.is_null()).then(|| Robj::from_sexp(value)).ok_or(Failure::Jump)
    }
}

/// A vector whose numbers are not set.
pub fn allocate(kind: SEXPTYPE, length: usize) -> Fallible<Robj> {
    // SAFETY: R checks the length.
    protected(|| unsafe { Rf_allocVector(kind, length as R_xlen_t) })
}

pub fn numbers(values: &[f64]) -> Fallible<Robj> {
    let mut vector = allocate(SEXPTYPE::REALSXP, values.len())?;
    vector.as_typed_slice_mut().unwrap_or_default().copy_from_slice(values);
    Ok(vector)
}

pub fn texts(values: &[&str]) -> Fallible<Robj> {
    // SAFETY: the vector is protected while its elements are made.
    protected(|| unsafe {
        let vector = Rf_protect(Rf_allocVector(SEXPTYPE::STRSXP, values.len() as R_xlen_t));
        for (position, text) in (0..).zip(values) {
            let (start, length) = (text.as_ptr().cast::<c_char>(), text.len() as c_int);
            SET_STRING_ELT(vector, position, Rf_mkCharLenCE(start, length, cetype_t::CE_UTF8));
        }
        Rf_unprotect(1);
        vector
    })
}

/// A list, which has names unless `names` is empty.
pub fn list(values: &[Robj], names: &[&str]) -> Fallible<Robj> {
    let list = allocate(SEXPTYPE::VECSXP, values.len())?;
    let names = if names.is_empty() { Robj::from(()) } else { texts(names)? };
    // SAFETY: every object is kept alive by its `Robj`.
    protected(|| unsafe {
        for (position, value) in (0..).zip(values) {
            SET_VECTOR_ELT(list.get(), position, value.get());
        }
        Rf_setAttrib(list.get(), R_NamesSymbol, names.get());
        list.get()
    })
}

/// Calls a function of two numeric vectors.
pub fn call(function: &Robj, first: &[f64], second: f64) -> Fallible<Robj> {
    let (first, second) = (numbers(first)?, numbers(&[second])?);
    // SAFETY: the call is protected while it is evaluated, and its parts by their `Robj`s.
    protected(|| unsafe {
        let call = Rf_protect(Rf_lang3(function.get(), first.get(), second.get()));
        let value = Rf_eval(call, R_BaseEnv);
        expand(Rf_protect(value));
        Rf_unprotect(2);
        value
    })
}

/// Lets R act on Ctrl-C and on its time limits.
pub fn check_interrupt() -> Fallible<()> {
    // SAFETY: neither takes an argument.
    let check = || unsafe {
        R_CheckUserInterrupt();
        R_NilValue
    };
    protected(check).map(drop)
}

/// # Safety
///
/// `object` must be protected, and the caller must be inside [`protected`].
unsafe fn expand(object: SEXP) {
    match TYPEOF(object) {
        SEXPTYPE::REALSXP => _ = REAL(object),
        SEXPTYPE::INTSXP => _ = INTEGER(object),
        SEXPTYPE::VECSXP => (0..Rf_xlength(object)).for_each(|k| expand(VECTOR_ELT(object, k))),
        _ => {}
    }
}

/// Writes out every compact vector such as `1:n` in a list, so that reading it cannot allocate.
pub fn expand_vectors(list: &Robj) -> Fallible<()> {
    // SAFETY: `list` is kept alive by its `Robj`.
    let work = || unsafe {
        expand(list.get());
        R_NilValue
    };
    protected(work).map(drop)
}

#[extendr]
fn rust_resume() {
    // SAFETY: this entry point has no arguments, so no frame that is left owns anything.
    unsafe { fulcrum_resume() }
}

extendr_module! {
    mod r_api;
    fn rust_resume;
}
