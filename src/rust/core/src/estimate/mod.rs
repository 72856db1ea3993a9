//! Finding a maximum of the likelihood, or the reason why there is none.

mod barrier;
pub(crate) mod maximize;
pub mod profile;
pub(crate) mod recession;
