//! What deleting a unit does to a fit: by one step, or exactly.

mod by_series;
mod clustered;
mod deleter;
pub mod displacement;
pub mod estimable;
mod exact;
pub mod held_out;
pub mod influence;
mod iteration;
pub mod leave_out;
pub(crate) mod linearization;
mod local_separation;
mod method;
pub mod nested;
mod one_step;
mod panel;
mod passes;
mod region;
pub(crate) mod results;
mod screen;
mod solutions;
mod std_errors;
pub mod weight_path;
pub mod weighted;

#[cfg(test)]
mod tests;

pub use self::deleter::{Deleter, Remark, Test, TestResult, TestSink};
pub use self::method::{with_deleter, Deletion};
pub use self::results::{Missing, Paths};
