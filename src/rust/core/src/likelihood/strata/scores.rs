//! Each person's part of the score of their stratum: the score residual of one Cox risk set.

use super::stratum::Stratum;
use super::{Strata, Ties};
use crate::error::{Error, Result};
use crate::interface::{Removal, RowScores, Scores};
use crate::kernel::add_scaled;
use crate::predictor::Tangent;

const SPLIT_STRATUM: &str = "under the exact likelihood, the people of a stratum with several \
    cases have no scores of their own, so a robust variance needs clusters that hold whole strata";

pub struct StrataScores<'a> {
    strata: &'a Strata<'a>,
    scores: RowScores,
}

impl<'a> StrataScores<'a> {
    pub fn new(strata: &'a Strata<'a>, at: Tangent, removal: Removal) -> Self {
        let p = at.gradient.width();
        let (mut scores, mut stratum) = (vec![0.0; at.eta.len() * p], Stratum::default());
        for index in 0..strata.groups.count() {
            for (fraction, left_out) in strata.versions(index, removal) {
                stratum.solve(strata, index, left_out, |row| at.eta[row]);
                let own = stratum.scores(strata, at.gradient);
                for (&row, score) in stratum.members.iter().zip(own.chunks_exact(p)) {
                    add_scaled(&mut scores[row * p..], fraction, score);
                }
            }
        }
        Self { strata, scores: RowScores(scores) }
    }
}

impl Scores for StrataScores<'_> {
    fn add(&self, rows: &[usize], score: &mut [f64]) -> Result<()> {
        let strata = self.strata;
        if strata.ties == Ties::Exact && !strata.one_case {
            for (index, some) in strata.by_stratum(rows) {
                let all = || strata.groups.rows(&index).iter().filter(|&&row| strata.counts[row]);
                if some.len() < all().count() && all().filter(|&&row| strata.case[row]).count() > 1
                {
                    return Err(Error::Undefined(SPLIT_STRATUM));
                }
            }
        }
        self.scores.add(rows, score)
    }
}
