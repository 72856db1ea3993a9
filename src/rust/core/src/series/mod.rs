//! Stand-ins for the data near their estimate, which make exact deletion linear in time.
//!
//! One deletion moves the estimate by O(1 / n), and over such a distance the sums of all the data
//! are almost a polynomial. That is built once. A unit's own terms are kept apart, and a remainder
//! says whether the answer is accurate enough. `plan` chooses the series that suits a model.

mod approximation;
mod blocked;
mod forecast;
mod information;
mod kronecker;
mod measured_cubic;
mod measured_summands;
mod parts;
mod plan;
mod polynomial;
mod quartic;
mod sandwich;
mod summation;
mod terms;
mod tiers;

#[cfg(test)]
mod tests;

pub use self::approximation::{
    Approximation, Budget, InformationUpdate, InverseInformation, Orders, OwnInformation, Purpose,
    Query, Solved, VarianceQuery, SOLUTION_TOLERANCE, TOTALS_TOLERANCE, VARIANCE_TOLERANCE,
};
pub use self::forecast::covering_radius;
pub use self::plan::{has_series, Planner, UNIT_PASSES};
pub use self::sandwich::{Deleted, SandwichSeries};
