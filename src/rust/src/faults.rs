//! Entry points that misbehave on purpose, so that the tests can show what R then sees.

use extendr_api::prelude::{extendr, extendr_module, List, Robj};
use fulcrum_core::error::Result;

use crate::host::run_plain;
use crate::reply::{respond, with_table, Reply, Values};

#[extendr]
fn rust_panic(request: List) -> Robj {
    respond(&request, &[], |request| {
        let fault = |_: &_| -> Result<Values> { panic!("a deliberate fault, 100%s") };
        Reply::of(run_plain(&request, fault)?)
    })
}

// Returns a table that nothing has written to.
#[extendr]
fn rust_unwritten(request: List) -> Robj {
    respond(&request, &[&["entries"]], |request| {
        with_table(&request, request.count("entries")?, &["first", "second"], 0, |_| {
            Ok(Reply::default())
        })
    })
}

extendr_module! {
    mod faults;
    fn rust_panic;
    fn rust_unwritten;
}
