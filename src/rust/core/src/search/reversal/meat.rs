//! How moving one unit changes the sum of squared cluster scores in a robust variance.

use crate::inference::sandwich::{Clusters, Sandwich};
use crate::panel::{Convention, Kind};
use crate::units::{Groups, Units};

/// For each clustering, the factor of each cluster and the cluster of each row. Rows in none share
/// the last.
pub struct Clusterings {
    all: Vec<(Vec<f64>, Groups)>,
    rows: usize,
}

impl Clusterings {
    pub fn new(sandwich: &Sandwich, rows: usize) -> Self {
        let labelled = |clusters: &Clusters| {
            let factors = (0..=clusters.units.count()).map(|k| clusters.factor(k));
            (factors.collect(), Groups::new(&clusters.units, rows))
        };
        Self { all: sandwich.clusterings.iter().map(labelled).collect(), rows }
    }

    /// Those of a panel's variance, unless it is model-based.
    pub fn of_panel(convention: &Convention, rows: usize) -> Option<Self> {
        let labelled =
            |units: &Units, sign: f64| (vec![sign; units.count() + 1], Groups::new(units, rows));
        let all = match convention.kind {
            Kind::Residual | Kind::Likelihood { .. } => return None,
            Kind::Rows(_) => vec![labelled(&Units::Rows(rows), 1.0)],
            _ => {
                convention.clusterings.iter().map(|(x, sign)| labelled(&x.members, *sign)).collect()
            }
        };
        Some(Self { all, rows })
    }

    /// For each of `moved` units, the new sum over the old. `kept` is the target's part of the
    /// score of each row that remains, and `change` what moving a row adds to its cluster's.
    pub fn ratios(
        &self,
        units: &Units,
        moved: &[usize],
        kept: impl Fn(usize) -> f64,
        change: impl Fn(usize) -> f64,
    ) -> Vec<f64> {
        let (mut whole, mut changes) = (0.0, vec![0.0; moved.len()]);
        for (factors, groups) in &self.all {
            let label = |row: usize| groups.of(row).unwrap_or(factors.len() - 1);
            let mut sums = vec![0.0; factors.len()];
            (0..self.rows).for_each(|row| sums[label(row)] += kept(row));
            whole += sums.iter().zip(factors).map(|(sum, factor)| factor * sum * sum).sum::<f64>();
            let mut shifts = vec![0.0; factors.len()];
            for (unit, total) in moved.iter().zip(&mut changes) {
                units.rows(unit).iter().for_each(|&row| shifts[label(row)] += change(row));
                for &row in units.rows(unit) {
                    let shift = std::mem::take(&mut shifts[label(row)]);
                    *total += factors[label(row)] * shift * (2.0 * sums[label(row)] + shift);
                }
            }
        }
        // The other scores move too, so the sum never falls quite as far as 0.
        changes.into_iter().map(|change| (1.0 + change / whole).max(0.01)).collect()
    }
}
