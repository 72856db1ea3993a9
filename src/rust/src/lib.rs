//! The bindings between R and `fulcrum-core`. Nothing is computed here.
//!
//! Every entry point takes plain lists and returns one. A failure is returned as a value too,
//! because extendr would hand its text to R as a printf format.

mod arguments;
mod clusters;
mod deletion;
mod description;
mod failure;
mod family;
mod faults;
mod fitting;
mod geometry;
mod host;
mod job;
mod leave_out;
mod memory;
mod panel;
mod r_api;
mod reply;
mod reversal;
mod search;
mod targets;
mod variance;

use extendr_api::prelude::*;

#[global_allocator]
static ALLOCATOR: memory::HugePages = memory::HugePages;

extendr_module! {
    mod fulcrum;
    use deletion;
    use faults;
    use fitting;
    use geometry;
    use leave_out;
    use r_api;
    use reversal;
    use search;
}
