//! What the series of a robust variance needs from a model's scores.

use super::clusters::{root_forms, ClusterSeries, Clustering, Move};
use crate::error::Result;
use crate::interface::{Scores, SpillBounds};
use crate::kernel::{norm, Matrix, Rows};

/// The points at which the remainders hold: `|t| <= radius`, and `t' Q t <= 1` for any form `Q`.
pub struct Region {
    pub radius: f64,
    pub form: Option<Matrix>,
}

impl Region {
    /// How far out each of `points` is, as a fraction of the way to the edge.
    pub fn depths(&self, points: Rows) -> Vec<f64> {
        let depths = points.iter().map(|t| norm(t) / self.radius);
        let Some(form) = &self.form else { return depths.collect() };
        let greater = |(depth, root): (f64, f64)| if depth > root { depth } else { root };
        depths.zip(root_forms(points, form)).map(greater).collect()
    }
}

/// One unit's deletion, with the solution `y` and the [`Move`] of each target.
#[derive(Clone, Copy)]
pub struct Displaced<'a> {
    pub rows: &'a [usize],
    pub point: &'a [f64],
    pub solutions: Rows<'a>,
    pub moves: &'a [Move<'a>],
}

/// The scores along each solution that a deletion changes. They are of positions among the `rows`.
pub struct LocalScores<'a> {
    pub rows: &'a [usize],
    pub before: &'a dyn Scores,
    /// Those that it leaves, if any.
    pub after: Option<&'a dyn Scores>,
    /// For each target, a bound on the sum of the errors in `before`. Empty if it is exact.
    pub errors: &'a [f64],
    /// Present if the other rows' scores change too.
    pub spill: Option<SpillBounds>,
}

/// Takes one account of a deletion, and says whether that was accurate enough.
pub type Account<'a> = &'a mut dyn FnMut(LocalScores) -> Result<bool>;

/// The scores of a model near its estimate.
pub trait ScoreSource: Sync {
    fn region(&self) -> &Region;

    /// For each target's direction, the series of each of the `clusterings`.
    fn expand(
        &mut self,
        clusterings: &[Clustering],
        directions: Rows,
    ) -> Result<Vec<Vec<ClusterSeries>>>;

    /// Gives `account` the scores that a deletion changes, by one means after another, until it is
    /// content.
    fn account_for(&self, unit: Displaced, account: Account) -> Result<()>;
}

/// Clusters of this many rows keep their own terms for so many `targets`, in half a design.
pub fn large_cluster(targets: usize) -> usize {
    4 * targets + 1
}

/// The length that a target's `d` is measured against in a spill: that part of its `direction`
/// which moves a row about half as much as the direction itself.
pub fn slack(direction: &[f64]) -> f64 {
    0.5 * norm(direction) / (direction.len() as f64).sqrt()
}
