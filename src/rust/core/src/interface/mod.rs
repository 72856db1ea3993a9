//! What a model must supply, and what it may: traits, and the plain data that pass through them.
//!
//! The layers from `estimate` on know a model only through these.

mod constraints;
mod contribution;
mod cubic;
mod equations;
mod likelihood;
mod prediction;
mod removal;
mod scores;
mod separation;
mod summands;
mod totals;
mod weights;

pub use self::constraints::Constraints;
pub use self::contribution::{
    Contribution, Contributions, Information, Residual, RowScores, Scores, WhitenedJacobian,
};
pub use self::cubic::{
    BoxedUnitTerms, Cubic, KnownCubic, LinearInformation, Remainder, UnitSeries, UnitTerms,
};
pub(crate) use self::equations::Model;
pub use self::equations::{
    Accelerations, Blocks, BoxedEquations, Derivatives, Equations, FittedValues, Objective, Parts,
    Properties, Scale, Separation,
};
pub(crate) use self::likelihood::{linearized, slopes_at};
pub use self::likelihood::{
    BatchEvaluation, BoxedLikelihood, Likelihood, Part, Partition, Separable, Structure,
};
pub use self::prediction::Prediction;
pub use self::removal::Removal;
pub use self::scores::{
    Projection, RowSlopes, Share, SlopeSeries, Spill, SpillBounds, Spillover, STEADY,
};
pub(crate) use self::separation::{negligible_move, split_by_moves};
pub use self::separation::{Sensitivity, SeparationConstraint};
pub(crate) use self::summands::factorial;
pub use self::summands::{
    Expansion, InformationExpansion, KnownRows, RankOneTerm, RankOneTerms, Summands, CHISQ_ORDER,
};
pub use self::totals::{Evaluation, Totals};
pub use self::weights::{BoundedDrift, Drift, RowWeights};
