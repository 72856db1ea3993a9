//! What a likelihood may know of how its rows' scores change, for the series of a robust variance.

/// The greatest relative change in a row's weight within the reach of its [`SlopeSeries`].
pub const STEADY: f64 = 0.5;

/// One row's slope `dl / d eta` and its expected weight, to the first power of a move `s` in its
/// predictor. Each is a value and a derivative, and then a bound on the rest over `s^2`.
#[derive(Debug, Clone, Copy, Default)]
pub struct SlopeSeries {
    /// The bounds hold wherever `|s| <= reach`.
    pub reach: f64,
    /// The slope.
    pub slope: [f64; 3],
    /// The weight.
    pub weight: [f64; 3],
}

impl SlopeSeries {
    /// The most that the slope changes within reach, for each unit of the move.
    pub(crate) fn steepness(&self) -> f64 {
        self.slope[1].abs() + self.slope[2] * self.reach
    }

    /// The same for the weight, as a fraction of it.
    pub(crate) fn weight_rate(&self) -> f64 {
        let rate = self.weight[1].abs() + self.weight[2] * self.reach;
        if rate == 0.0 {
            0.0
        } else {
            rate / self.weight[0]
        }
    }
}

/// Independent rows, each of whose score is its slope times the gradient of its one predictor.
pub trait RowSlopes: Sync {
    /// The slope of one row.
    fn slope(&self, row: usize, eta: f64) -> f64;

    /// Its series about `eta`, for as much of the `reach` as keeps its weight [`STEADY`].
    fn series(&self, row: usize, eta: f64, reach: f64) -> SlopeSeries;
}

/// One row, as the robust variance of one target sees it.
#[derive(Debug, Clone, Copy)]
pub struct Projection {
    /// The gradient of its predictor, along the target's direction.
    pub value: f64,
    /// A bound on the size of that, along any direction nearby.
    pub size: f64,
    /// Half the derivative of the variance in the row's score.
    pub pull: f64,
    /// The factor on its squared score in a sum that bounds the variance.
    pub mass: f64,
}

/// What the deletion of one row does to the scores of the others, to first order.
#[derive(Debug, Clone, Copy, Default)]
pub struct Spill {
    /// The sum of the changes, each times its row's pull.
    pub cross: f64,
    /// The same with every term at its greatest size.
    pub absolute: f64,
    /// The error in `cross` that does not vanish with the row's share.
    pub error: f64,
    /// A bound on the root of the sum of the squared changes, each times its row's mass.
    pub norm: f64,
}

/// How much some rows hold of the sums that the others depend on. Those of several rows add up.
#[derive(Debug, Clone, Copy, Default)]
pub struct Share {
    /// A bound on the greatest share of any sum.
    pub greatest: f64,
    /// The root of the weighted sum of the squared shares.
    pub norm: f64,
    /// The weight of the rows' own events.
    pub events: f64,
}

impl std::ops::Add for Share {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            greatest: self.greatest + other.greatest,
            norm: self.norm + other.norm,
            events: self.events + other.events,
        }
    }
}

/// What the [`Spill`]s of a deletion leave out.
#[derive(Debug, Clone, Copy)]
pub struct SpillBounds {
    /// The most that any of their terms grows by, as a fraction of it.
    pub growth: f64,
    /// The sum of the changes that they make among the deleted rows, over the greatest size of any
    /// row's [`Projection`].
    pub mutual: f64,
}

/// A likelihood in which each row's score depends a little on many other rows.
pub trait Spillover: Sync {
    /// That of each row, at the predictors `eta`.
    fn shares(&self, eta: &[f64]) -> Vec<Share>;

    /// That of each row, for one target.
    fn spills(&self, eta: &[f64], projection: &dyn Fn(usize) -> Projection) -> Vec<Spill>;

    /// For rows with this total `share`, if no predictor has `moved` further than this.
    fn remainder(&self, share: Share, moved: f64) -> SpillBounds;
}
