//! What the tests beside each module share, and the test of the layers themselves.

mod catalogue;
mod layers;
mod samples;

pub use self::catalogue::*;
pub use self::samples::*;
