//! The tangent plane at the estimate, and what can be read from it without refitting.

pub mod collinearity;
pub mod curvature;
pub(crate) mod downdate;
pub mod groups;
pub mod hat;
pub mod local_influence;
pub mod relative_curvature;
pub mod whiten;
