//! Finding a solution of the estimating equations, or the reason why there is none.

pub(crate) mod barrier;
pub(crate) mod clustered;
pub(crate) mod contraction;
mod divergence;
pub(crate) mod limit;
pub(crate) mod maximize;
pub(crate) mod newton;
pub(crate) mod recession;

#[cfg(test)]
mod tests;
