//! Separation among rows with several predictors, from the constraints of each row.

use super::{Independent, Remaining, RowModel};
use crate::error::Result;
use crate::interface::{
    negligible_move, BoxedLikelihood, Removal, Sensitivity, Separable, SeparationConstraint,
};
use crate::kernel::{Control, Matrix, Rows};

fn add_constraint(weights: &mut [f64], constraint: SeparationConstraint) {
    constraint.above.into_iter().for_each(|index| weights[index] += 1.0);
    constraint.below.into_iter().for_each(|index| weights[index] -= 1.0);
}

impl<R: RowModel> Remaining<'_, R> {
    /// Gives every constraint, by the indices of all the predictors. Those that have merged must
    /// move together.
    fn each_constraint(&self, mut visit: impl FnMut(SeparationConstraint)) {
        let (n, k) = self.model.size();
        for row in (0..n).filter(|&row| self.factor(row) > 0.0) {
            let mut visit = |SeparationConstraint { above, below }| {
                let place = |own: Option<usize>| own.map(|own| k * row + own);
                visit(SeparationConstraint { above: place(above), below: place(below) })
            };
            self.model.constraints(row, &mut visit);
            for own in self.merged.iter().flat_map(|run| run.start + 1..run.end) {
                visit(SeparationConstraint { above: Some(own), below: Some(own - 1) });
                visit(SeparationConstraint { above: Some(own - 1), below: Some(own) });
            }
        }
    }
}

impl<R: RowModel> Separable for Independent<R> {
    fn summed_constraints(&self, removal: Removal) -> Result<Vec<f64>> {
        let (n, k) = self.0.size();
        let mut weights = vec![0.0; n * k];
        Remaining::new(&self.0, removal).each_constraint(|one| add_constraint(&mut weights, one));
        Ok(weights)
    }

    fn tightest_constraint(&self, moves: &[f64], removal: Removal) -> Option<SeparationConstraint> {
        let mut tightest = None;
        Remaining::new(&self.0, removal).each_constraint(|one| {
            tightest = SeparationConstraint::tightest(tightest.into_iter().chain([one]), moves);
        });
        tightest
    }

    fn span(&self, control: &Control, design: Rows, removal: Removal) -> Result<Matrix> {
        Remaining::new(&self.0, removal).sum_terms(control, design, |row, add| {
            let mut direction = vec![0.0; self.0.size().1];
            self.0.constraints(row, &mut |constraint| {
                direction.fill(0.0);
                add_constraint(&mut direction, constraint);
                add(1.0, &direction);
            });
        })
    }

    fn sensitivities(&self, eta: &[f64]) -> Result<Vec<Sensitivity>> {
        let mut all = vec![Sensitivity::default(); eta.len()];
        let rows = self.by_rows(eta).iter().zip(all.chunks_exact_mut(self.0.size().1)).enumerate();
        for (row, (eta, out)) in rows.filter(|(row, _)| self.0.counts(*row)) {
            self.0.sensitivities(row, eta, out);
        }
        Ok(all)
    }

    fn has_plateaus(&self) -> bool {
        R::HAS_PLATEAUS
    }

    fn limit(&self, directions: &[Vec<f64>]) -> Result<BoxedLikelihood<'_>> {
        let follow = |model: Option<R>, moves: &Vec<f64>| {
            Some(model.as_ref().unwrap_or(&self.0).limit(moves, negligible_move(moves)))
        };
        let unmoved = || self.0.limit(&vec![0.0; self.0.size().0 * self.0.size().1], 0.0);
        Ok(Box::new(Self(directions.iter().fold(None, follow).unwrap_or_else(unmoved))))
    }
}
