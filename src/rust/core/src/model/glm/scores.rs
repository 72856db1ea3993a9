//! The scores and leverages of independent rows.

use super::family::Family;
use super::responses::Responses;
use super::Glm;
use crate::error::Result;
use crate::kernel::products::{add_scaled, Rows};
use crate::model::contribution::Scores;
use crate::model::predictor::Depth;
use crate::model::Removal;

struct RowScores<'a> {
    responses: Responses<'a>,
    gradient: Rows<'a>,
    removal: Removal<'a>,
}

impl Glm<'_> {
    /// The scores of these data under `family`.
    pub(super) fn scores_in<'s>(
        &'s self,
        family: Family<'s>,
        eta: &'s [f64],
        gradient: Rows<'s>,
        removal: Removal<'s>,
    ) -> Result<Box<dyn Scores + 's>> {
        let responses = Responses::in_family(self, family, eta, Depth::Gradient)?;
        Ok(Box::new(RowScores { responses, gradient, removal }))
    }
}

impl Scores for RowScores<'_> {
    fn add(&self, rows: &[usize], score: &mut [f64]) -> Result<()> {
        for &row in rows {
            let weight = self.responses.glm.weight(row) * self.removal.factor(row);
            if weight > 0.0 {
                add_scaled(score, weight * self.responses.at(row).slope(), self.gradient.row(row));
            }
        }
        Ok(())
    }

    fn add_whitened_row(&self, row: usize, out: &mut [f64]) -> Result<()> {
        let weight = self.responses.glm.weight(row) * self.removal.factor(row);
        if weight > 0.0 {
            let information = weight * self.responses.at(row).expected();
            add_scaled(out, information.sqrt(), self.gradient.row(row));
        }
        Ok(())
    }
}
