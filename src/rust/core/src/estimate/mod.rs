//! Finding a solution of the estimating equations, or the reason why there is none.

pub(crate) mod barrier;
pub(crate) mod clustered;
pub(crate) mod limit;
pub(crate) mod maximize;
pub(crate) mod recession;
mod ridge;
