//! Intervals, variances and the rest of what a fitter reports.

pub mod joint;
pub mod profile;
pub mod sandwich;
pub mod summary;
pub mod variance;
