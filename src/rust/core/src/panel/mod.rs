//! Linear models and glms whose effects are absorbed, and two-stage least squares.
//!
//! The effects are a block of the hat matrix, and are never columns of the design. With them taken
//! out, the estimate is a function of a small Gram matrix, which a deletion changes by low rank.

mod columns;
mod convention;
mod counts;
mod deletions;
mod effects;
mod expanded;
mod factored;
mod model;
mod projection;
mod reduced_bias;
mod rows;
mod scoring;
mod series;
mod solution;
mod state;
mod tester;
mod update;
mod variance;

#[cfg(test)]
mod tests;

pub(crate) use self::convention::Loss;
pub use self::convention::{ClusterDf, ClusterFactor, Convention, Counted, Kind, References};
pub(crate) use self::deletions::{Deleted, Wanted};
pub use self::effects::{Effects, Factor, Partition};
pub(crate) use self::expanded::Expanded;
pub use self::model::{Given, Panel};
pub(crate) use self::rows::Pulls;
pub use self::rows::Working;
pub(crate) use self::tester::{Tester, Tests};
