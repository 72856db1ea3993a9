//! How the series of many summands are added up.

use super::polynomial::{monomial_count, PowerSums};
use crate::error::Result;
use crate::interface::{Expansion, Model, Summands};
use crate::kernel::{Matrix, BLOCK};

/// A way to the bounds and the sums of a model's summands.
pub trait Summation: Sync {
    /// Appends terms with the bounds of one summand. They may have no series.
    fn expand_bounds(&self, summand: usize, expansion: &mut Expansion);

    /// The same, with as many terms as its sums would take.
    fn expand_sample(&self, summand: usize, expansion: &mut Expansion) {
        self.expand_bounds(summand, expansion);
    }

    /// The number of products that a summand of this many `terms` adds to the sums of this `order`.
    fn entries(&self, order: usize, terms: f64) -> f64;

    /// Adds some `summands` to the `sums` of the deviance, and perhaps of chi-squared.
    fn add(&self, sums: &mut [PowerSums], expansion: Expansion, summands: &[usize]) -> Result<()>;

    /// Takes `t` to the coordinates of those sums, if they have their own.
    fn map(&self) -> Option<Matrix> {
        None
    }
}

/// Term by term, which serves any summands.
pub struct RankOneSums<'a> {
    pub model: Model<'a>,
    pub summands: &'a dyn Summands,
}

impl Summation for RankOneSums<'_> {
    fn expand_bounds(&self, summand: usize, expansion: &mut Expansion) {
        self.summands.expand_bounds(summand, expansion);
    }

    fn expand_sample(&self, summand: usize, expansion: &mut Expansion) {
        self.summands.expand(summand, expansion);
    }

    fn entries(&self, order: usize, terms: f64) -> f64 {
        let p = self.model.dimension();
        // Only the sorted entries of the fourth power are summed.
        let sorted = if order == 4 { monomial_count(p, 4) } else { 0 };
        (monomial_count(p, 2) * p + sorted) as f64 * terms
    }

    fn add(
        &self,
        sums: &mut [PowerSums],
        mut expansion: Expansion,
        summands: &[usize],
    ) -> Result<()> {
        for (k, &summand) in summands.iter().enumerate() {
            let before = expansion.deviance.terms.len();
            self.summands.expand(summand, &mut expansion);
            // Stops short of a block if one more summand like this would overflow it.
            if 2 * expansion.deviance.terms.len() - before > BLOCK || k + 1 == summands.len() {
                self.model.control.check()?;
                sums.iter_mut()
                    .zip([&expansion.deviance, &expansion.chisq])
                    .for_each(|(sum, rank_one)| sum.add_terms(rank_one));
                expansion.clear();
            }
        }
        Ok(())
    }
}
