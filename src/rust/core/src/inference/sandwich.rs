//! The middle of the robust covariance `I^-1 (sum u_k u_k') I^-1`, where `u_k` is the score of
//! cluster `k`. The corrections are those of the R package sandwich.

use crate::error::Result;
use crate::interface::{Removal, Scores};
use crate::kernel::{cut, dot, map_spans, Control, Matrix, Rows, BLOCK};
use crate::units::Units;

/// A row with a leverage this close to 1 has a residual that is only rounding.
pub(crate) const FULL_LEVERAGE: f64 = 1.0 - 1e-8;

/// What makes up for the bias of a small sample, of `n` rows in `G` clusters with `p` coefficients.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Correction {
    /// Nothing: HC0.
    None,
    /// `n / (n - p)`: HC1.
    Rows,
    /// Each row's term is divided by this power of 1 less its leverage: HC2 and HC3.
    Leverage(i32),
    /// `G / (G - 1)`.
    Clusters,
    /// `G / (G - 1) * (n - 1) / (n - p)`.
    ClustersAndRows,
    /// Nothing, and the factors of a survey's design give even one cluster a variance.
    Design,
}

impl Correction {
    /// The factor on the sum over this many `clusters`, of this many `rows`.
    pub(crate) fn factor(self, clusters: usize, rows: usize, coefficients: usize) -> f64 {
        let (groups, n, df) =
            (clusters as f64, rows as f64, rows.saturating_sub(coefficients) as f64);
        match self {
            Self::Design => 1.0,
            // One cluster's score is the whole score, which is 0.
            _ if clusters < 2 => f64::NAN,
            Self::None | Self::Leverage(_) => 1.0,
            Self::Rows => n / df,
            Self::Clusters => groups / (groups - 1.0),
            Self::ClustersAndRows => groups / (groups - 1.0) * (n - 1.0) / df,
        }
    }
}

/// One way of clustering the rows. A row in no cluster is not counted in `n`.
pub struct Clusters {
    /// The clusters.
    pub units: Units,
    /// The factor on each one's term, or one for all. Crossed clusterings are added and their
    /// intersection is taken away; so are the sampling units of a survey, and their strata.
    pub factors: Vec<f64>,
}

impl Clusters {
    /// The factor on one cluster's term.
    pub fn factor(&self, cluster: usize) -> f64 {
        self.factors[cluster.min(self.factors.len() - 1)]
    }
}

/// A robust variance.
pub struct Sandwich {
    /// Each way of clustering the rows.
    pub clusterings: Vec<Clusters>,
    /// With [`Correction::Leverage`], each cluster must be one row.
    pub correction: Correction,
}

/// The sum over clusters.
pub(super) struct Meat {
    pub sum: Matrix,
    /// The whitened rows of leverage 1, whose terms are 0 / 0 and have been left out.
    pub undefined: Vec<f64>,
}

/// Some clusters' part of the sum, with the numbers of them and of their rows that remain.
struct PartialMeat {
    meat: Meat,
    clusters: usize,
    rows: usize,
}

impl Sandwich {
    fn sum_over(
        &self,
        scores: &dyn Scores,
        clusters: &Clusters,
        block: &[usize],
        removal: Removal,
        whitener: &Matrix,
        part: &mut PartialMeat,
    ) -> Result<()> {
        let (p, rank) = whitener.shape();
        let mut stacked = vec![0.0; block.len() * p];
        let mut weights: Vec<f64> = block.iter().map(|&cluster| clusters.factor(cluster)).collect();
        let clusters = &clusters.units;
        for (cluster, score) in block.iter().zip(stacked.chunks_exact_mut(p)) {
            let rows = clusters.rows(cluster);
            let remaining = rows.iter().filter(|&&row| removal.factor(row) > 0.0).count();
            if remaining > 0 {
                (part.clusters, part.rows) = (part.clusters + 1, part.rows + remaining);
                scores.add(rows, score)?;
            }
        }
        if let Correction::Leverage(power) = self.correction {
            let mut rows = vec![0.0; block.len() * p];
            for (cluster, out) in block.iter().zip(rows.chunks_exact_mut(p)) {
                clusters
                    .rows(cluster)
                    .iter()
                    .try_for_each(|&row| scores.add_whitened_row(row, out))?;
            }
            for (weight, row) in
                weights.iter_mut().zip(Rows::new(&rows, p).times(whitener).chunks(rank))
            {
                let leverage = dot(row, row);
                *weight *=
                    if leverage < FULL_LEVERAGE { (1.0 - leverage).powi(-power) } else { 0.0 };
                part.meat.undefined.extend(row.iter().filter(|_| leverage >= FULL_LEVERAGE));
            }
        }
        part.meat.sum += Rows::new(&stacked, p).gram(|k| weights[k]);
        Ok(())
    }

    /// The corrected sum for `scores` of one number each. A refit would have this many
    /// `coefficients`.
    pub(crate) fn of_one_score(
        &self,
        control: &Control,
        scores: &dyn Scores,
        removal: Removal,
        coefficients: usize,
    ) -> Result<f64> {
        Ok(self.meat(control, scores, removal, &Matrix::identity(1, 1), coefficients)?.sum[(0, 0)])
    }

    /// The corrected sum along the columns of `whitener`, which whitens the remaining information.
    /// A refit would have this many `coefficients`.
    pub(super) fn meat(
        &self,
        control: &Control,
        scores: &dyn Scores,
        removal: Removal,
        whitener: &Matrix,
        coefficients: usize,
    ) -> Result<Meat> {
        let empty = || Meat {
            sum: Matrix::zeros(whitener.nrows(), whitener.nrows()),
            undefined: Vec::new(),
        };
        let mut meat = empty();
        for clusters in &self.clusterings {
            let parts = map_spans(clusters.units.count(), |span| {
                let mut part = PartialMeat { meat: empty(), clusters: 0, rows: 0 };
                for block in cut(span, BLOCK) {
                    control.check()?;
                    let block: Vec<usize> = block.collect();
                    self.sum_over(scores, clusters, &block, removal, whitener, &mut part)?;
                }
                Ok(part)
            })?;
            let total = |count: fn(&PartialMeat) -> usize| parts.iter().map(count).sum();
            let (groups, n) = (total(|part| part.clusters), total(|part| part.rows));
            let factor = self.correction.factor(groups, n, coefficients);
            for part in parts {
                meat.sum += part.meat.sum * factor;
                meat.undefined.extend(part.meat.undefined);
            }
        }
        Ok(Meat { sum: whitener.tr_mul(&meat.sum) * whitener, ..meat })
    }
}
