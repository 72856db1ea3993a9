//! Entry points that misbehave on purpose, so that the tests can show what R then sees.

use extendr_api::prelude::{extendr, extendr_module, List, Robj};

use crate::failure::Fallible;
use crate::reply::{respond, run, with_table, Reply, Values};

#[extendr]
fn rust_panic(request: List) -> Robj {
    respond(&request, &[], |host, request| {
        let fault = |_: &_| -> Fallible<Values> { panic!("a deliberate fault, 100%s") };
        Reply::of(run(host, request, fault)?)
    })
}

// Returns a table that nothing has written to.
#[extendr]
fn rust_unwritten(request: List) -> Robj {
    respond(&request, &[&["entries"]], |_, request| {
        with_table(request, request.count("entries")?, &["first", "second"], 0, |_| {
            Ok(Reply::default())
        })
    })
}

extendr_module! {
    mod faults;
    fn rust_panic;
    fn rust_unwritten;
}
