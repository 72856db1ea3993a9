//! A likelihood with two predictors a row needs nothing outside itself.

use rand::Rng;
use rand_distr::StandardNormal;

use crate::error::{Error, Result};
use crate::interface::{
    Contribution, Contributions, Information, Likelihood, Removal, Residual, Structure, Totals,
    WhitenedJacobian,
};
use crate::kernel::{Control, Matrix, Rows, Vector};
use crate::predictor::Tangent;
use crate::tests::*;
use crate::units::Units;

/// Normal responses, each with a mean and the logarithm of a standard deviation.
struct Normal<'a>(&'a [f64]);

struct NormalRows<'a> {
    y: &'a [f64],
    eta: &'a [f64],
    gradient: Rows<'a>,
}

impl NormalRows<'_> {
    /// The row's information in the coordinates, its score, and its deviance.
    fn row(&self, row: usize, kind: Information) -> (Matrix, Vector, f64) {
        let (precision, log_scale) = ((-self.eta[2 * row + 1]).exp(), self.eta[2 * row + 1]);
        let z = (self.y[row] - self.eta[2 * row]) * precision;
        let (cross, scale) = match kind {
            Information::Expected => (0.0, 2.0),
            Information::Observed => (2.0 * z * precision, 2.0 * z * z),
        };
        let weights = Matrix::from_vec(2, 2, vec![precision * precision, cross, cross, scale]);
        let gradient =
            Matrix::from_fn(self.gradient.width(), 2, |j, k| self.gradient.row(2 * row + k)[j]);
        let score = &gradient * Vector::from_vec(vec![z * precision, z * z - 1.0]);
        (&gradient * weights * gradient.transpose(), score, z * z + 2.0 * log_scale)
    }
}

impl Contributions for NormalRows<'_> {
    fn add(&self, rows: &[usize], kind: Information, sum: &mut Contribution) -> Result<()> {
        for &row in rows {
            let (information, score, deviance) = self.row(row, kind);
            *sum.dense_mut() += information;
            sum.score.iter_mut().zip(&score).for_each(|(sum, part)| *sum += part);
            sum.totals.deviance += deviance;
            sum.df += 1;
        }
        Ok(())
    }

    fn residual(&self, _: usize) -> Residual {
        Residual::default()
    }
}

impl Likelihood for Normal<'_> {
    fn rows(&self) -> usize {
        self.0.len()
    }

    fn structure(&self) -> Structure {
        Structure {
            predictors: 2,
            by_blocks: true,
            independent_rows: true,
            exact_contributions: true,
            ..Structure::of_rows(self.rows())
        }
    }

    fn counts(&self, _: usize) -> bool {
        true
    }

    fn evaluate(&self, first: usize, values: &mut [f64], removal: Removal) -> Result<Totals> {
        let mut totals = Totals::default();
        for (row, pair) in (first..).zip(values.chunks_exact_mut(2)) {
            let (precision, weight) = ((-pair[1]).exp(), removal.factor(row));
            let z = (self.0[row] - pair[0]) * precision;
            totals += Totals { deviance: z * z + 2.0 * pair[1], chisq: z * z }.times(weight);
            pair.copy_from_slice(&[weight * z * precision, weight * (z * z - 1.0)]);
        }
        Ok(totals)
    }

    fn information(
        &self,
        _: &Control,
        Tangent { eta, gradient }: Tangent,
        removal: Removal,
        kind: Information,
    ) -> Result<Matrix> {
        let rows = NormalRows { y: self.0, eta, gradient };
        Ok((0..self.rows()).map(|row| rows.row(row, kind).0 * removal.factor(row)).sum())
    }

    fn contributions<'a>(
        &'a self,
        Tangent { eta, gradient }: Tangent<'a>,
    ) -> Result<Box<dyn Contributions + 'a>> {
        Ok(Box::new(NormalRows { y: self.0, eta, gradient }))
    }

    fn jacobian<'a>(&'a self, _: Tangent<'a>) -> Result<Box<dyn WhitenedJacobian + 'a>> {
        Err(Error::Undefined("a row has two predictors"))
    }
}

#[test]
fn a_mean_and_a_scale_are_estimated_and_deleted_together() {
    let (control, rows) = (Control::default(), 300);
    let drawn = Sample::drawn(rows, 1, |eta, rng| eta + 1.5 * rng.sample::<f64, _>(StandardNormal));
    let design = Matrix::from_fn(2 * rows, 4, |index, j| match (index % 2, j) {
        (0, 0..=2) => drawn.x[(index / 2, j)],
        (1, 3) => 1.0,
        _ => 0.0,
    });
    let refit = |without: &[usize]| {
        let log_likelihood = |beta: &Vector| {
            let squares = (Vector::from_column_slice(&drawn.y) - &drawn.x * beta.rows(0, 3))
                .remove_rows_at(without);
            -0.5 * squares.norm_squared() * (-2.0 * beta[3]).exp() - squares.len() as f64 * beta[3]
        };
        maximum_of(log_likelihood, 4)
    };
    let sample = Sample::new(design, drawn.y.clone());
    let (fit, full) =
        (estimate(sample.equations(Box::new(Normal(&sample.y))), &control), refit(&[]));
    assert_close(fit.moved(), &full, 1e-8);
    let units = Units::from_groups([vec![0], vec![5, 150, 299]]);
    let deleted = delete_exactly(&fit, 1e-8, &units);
    for unit in 0..units.count() {
        assert_close(&deleted.change(unit), &(&full - refit(units.rows(&unit))), 1e-8);
    }
}
