//! Each person's part of the score of their stratum: the score residual of one Cox risk set.

use super::stratum::Stratum;
use super::{Strata, Ties};
use crate::error::{Error, Result};
use crate::kernel::products::{add_scaled, Rows};
use crate::model::contribution::Scores;
use crate::model::Removal;

const SPLIT_STRATUM: &str = "under the exact likelihood, the people of a stratum with several \
    cases have no scores of their own, so a robust variance needs clusters that hold whole strata";

pub struct StrataScores<'a> {
    strata: &'a Strata<'a>,
    scores: Vec<f64>,
}

impl<'a> StrataScores<'a> {
    pub fn new(strata: &'a Strata<'a>, eta: &[f64], gradient: Rows, removal: Removal) -> Self {
        let p = gradient.width();
        let (mut scores, mut stratum) = (vec![0.0; eta.len() * p], Stratum::default());
        for index in 0..strata.groups.count() {
            for (fraction, left_out) in strata.versions(index, removal) {
                stratum.solve(strata, index, left_out, |row| eta[row]);
                let own = stratum.scores(strata, gradient);
                for (&row, score) in stratum.members.iter().zip(own.chunks_exact(p)) {
                    add_scaled(&mut scores[row * p..], fraction, score);
                }
            }
        }
        Self { strata, scores }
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
        let scores = Rows::new(&self.scores, score.len());
        rows.iter().for_each(|&row| add_scaled(score, 1.0, scores.row(row)));
        Ok(())
    }
}
