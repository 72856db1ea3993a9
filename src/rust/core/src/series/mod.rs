//! Stand-ins for the data near their estimate, which make exact deletion linear in time.
//!
//! One deletion moves the estimate by O(1 / n), and over such a distance the sums of all the data
//! are almost a polynomial. That is built once. A unit's own terms are kept apart, and a remainder
//! says whether the answer is accurate enough. `plan` chooses the series that suits a model.

mod approximation;
mod blocked;
mod forecast;
mod information;
mod measured_cubic;
mod measured_summands;
mod parts;
mod plan;
mod polynomial;
mod quartic;
mod terms;
mod tiers;

#[cfg(test)]
mod tests;

pub use self::approximation::{
    Approximation, Budget, InformationUpdate, Orders, Purpose, Query, VarianceApproximation,
    VarianceQuery, TOTALS_TOLERANCE,
};
pub use self::plan::{has_series, plan_sums, plan_variances};
