//! Generalized least squares: rows whose covariance `V` is known up to a scale.
//!
//! With `P = V^-1`, deleting the rows `D` takes `(P X)_D' (P_DD)^-1 (P X)_D` from the information,
//! and the like from the score. So a row counts for what it adds to the others in its cluster.

mod blocks;
mod crossed;
mod nested;

use std::borrow::Cow;

pub use self::blocks::BlockPrecision;
pub use self::crossed::CrossedPrecision;
pub use self::nested::NestedPrecision;

use crate::error::{check_filled, check_finite, check_length, check_values, Error, Result};
use crate::interface::{
    Contribution, Contributions, Information, Likelihood, Removal, Residual, Structure, Totals,
    WhitenedJacobian,
};
use crate::kernel::qr::{invert_root, root_of_rows};
use crate::kernel::{crossed, dot, Control, Matrix, Rows, Work};
use crate::predictor::{Linear, Tangent};

const NO_JACOBIAN: &str = "its rows are correlated, so no row has a line of the hat matrix to \
    itself; `set_influence()` gives the leverage of any group";
const NO_FRACTIONS: &str = "its rows are correlated, so they can be deleted but not downweighted";

/// The inverse `P` of the covariance of rows that have been scaled by the roots of their weights.
pub trait Precision: Send + Sync {
    /// Its diagonal.
    fn diagonal(&self) -> &[f64];

    /// Replaces rows of `width` numbers, one for each row of data, by `P` times them.
    fn multiply(&self, values: &mut [f64], width: usize);

    /// Replaces one row of `values` for each of the sorted `rows` by `(P_DD)^-1` times them.
    fn solve_within(&self, rows: &[usize], values: &mut [f64], width: usize);
}

/// The roots of `n` weights, which are 1 if none are given.
pub fn row_scales(weights: Option<&[f64]>, n: usize) -> Result<Vec<f64>> {
    let Some(weights) = weights else { return Ok(vec![1.0; n]) };
    check_values("the weights", weights, n, |weight| weight >= 0.0)?;
    Ok(weights.iter().map(|weight| weight.sqrt()).collect())
}

/// Responses with a known covariance.
pub struct Correlated<'a> {
    y: Cow<'a, [f64]>,
    scales: Vec<f64>,
    precision: Box<dyn Precision + 'a>,
}

impl<'a> Correlated<'a> {
    /// A row whose scale is 0 must be uncorrelated with the others.
    pub fn new(y: &'a [f64], scales: Vec<f64>, precision: Box<dyn Precision + 'a>) -> Result<Self> {
        check_filled("the response", y.len())?;
        check_finite("the response", y, scales.len())?;
        check_length("the covariance", precision.diagonal().len(), y.len())?;
        Ok(Self { y: Cow::Borrowed(y), scales, precision })
    }

    /// Moves the responses along a `design`, so that its predictors are their estimate.
    ///
    /// An estimate by Laplace's approximation does not quite solve its working model.
    pub fn centre_on(&mut self, control: &Control, design: &Linear) -> Result<()> {
        check_length("the predictor", design.base().len(), self.y.len())?;
        let (none, mut slopes) = (Removal::default(), design.base().to_vec());
        let orthogonal = design.rows().times(&invert_root(&root_of_rows(control, design.rows())?)?);
        let orthogonal = Rows::new(&orthogonal, design.rows().width());
        let information = self.information(
            control,
            Tangent { eta: &[], gradient: orthogonal },
            none,
            Information::Expected,
        )?;
        self.evaluate(0, &mut slopes, none)?;
        let step = information.lu().solve(&orthogonal.combine(&slopes)).ok_or(Error::OutOfRange)?;
        let moves = orthogonal.iter().map(|row| dot(row, step.as_slice()));
        self.y.to_mut().iter_mut().zip(moves).for_each(|(y, shift)| *y -= shift);
        Ok(())
    }

    /// The scaled `values`, and the precision of the remaining rows times those.
    fn weigh(&self, values: Rows, removal: Removal) -> Result<[Vec<f64>; 2]> {
        if removal.keep != 0.0 && !removal.rows.is_empty() {
            return Err(Error::Undefined(NO_FRACTIONS));
        }
        let width = values.width();
        let mut scaled = Vec::with_capacity(values.count() * width);
        for (row, scale) in values.iter().zip(&self.scales) {
            scaled.extend(row.iter().map(|x| scale * x));
        }
        removal.rows.iter().for_each(|row| scaled[row * width..][..width].fill(0.0));
        let mut weighed = scaled.clone();
        self.precision.multiply(&mut weighed, width);
        if !removal.rows.is_empty() {
            // A deleted row is one that takes the value which the others predict for it.
            let mut shifts = gather(Rows::new(&weighed, width), removal.rows);
            self.precision.solve_within(removal.rows, &mut shifts, width);
            weighed.copy_from_slice(&scaled);
            for (row, shift) in removal.rows.iter().zip(shifts.chunks_exact(width)) {
                weighed[row * width..].iter_mut().zip(shift).for_each(|(x, shift)| *x = -shift);
            }
            self.precision.multiply(&mut weighed, width);
            removal.rows.iter().for_each(|row| weighed[row * width..][..width].fill(0.0));
        }
        Ok([scaled, weighed])
    }

    fn residuals(&self, eta: &[f64], removal: Removal) -> Result<[Vec<f64>; 2]> {
        let residuals: Vec<f64> = self.y.iter().zip(eta).map(|(y, eta)| y - eta).collect();
        self.weigh(Rows::new(&residuals, 1), removal)
    }
}

fn gather(values: Rows, rows: &[usize]) -> Vec<f64> {
    rows.iter().flat_map(|&row| values.row(row)).copied().collect()
}

impl Likelihood for Correlated<'_> {
    fn rows(&self) -> usize {
        self.y.len()
    }

    fn structure(&self) -> Structure {
        Structure {
            canonical: true,
            quadratic: true,
            exact_contributions: true,
            pass: Work::visits(4.0 * self.rows() as f64),
            ..Structure::of_rows(self.rows())
        }
    }

    fn counts(&self, row: usize) -> bool {
        self.scales[row] > 0.0
    }

    fn evaluate(&self, _: usize, values: &mut [f64], removal: Removal) -> Result<Totals> {
        let [scaled, weighed] = self.residuals(values, removal)?;
        values.iter_mut().zip(&weighed).zip(&self.scales).for_each(|((x, e), s)| *x = e * s);
        let squares = dot(&scaled, &weighed);
        Ok(Totals { deviance: squares, chisq: squares })
    }

    fn information(
        &self,
        control: &Control,
        at: Tangent,
        removal: Removal,
        _: Information,
    ) -> Result<Matrix> {
        control.check()?;
        let ([scaled, weighed], p) = (self.weigh(at.gradient, removal)?, at.gradient.width());
        Ok(crossed(Rows::new(&scaled, p), Rows::new(&weighed, p)).symmetric_part())
    }

    fn jacobian<'s>(&'s self, _: Tangent<'s>) -> Result<Box<dyn WhitenedJacobian + 's>> {
        Err(Error::Undefined(NO_JACOBIAN))
    }

    fn contributions<'s>(&'s self, at: Tangent<'s>) -> Result<Box<dyn Contributions + 's>> {
        let [_, design] = self.weigh(at.gradient, Removal::default())?;
        let [_, residuals] = self.residuals(at.eta, Removal::default())?;
        Ok(Box::new(Weighed { model: self, eta: at.eta, design, residuals }))
    }
}

/// The design and the residuals, each times the precision.
struct Weighed<'a> {
    model: &'a Correlated<'a>,
    eta: &'a [f64],
    design: Vec<f64>,
    residuals: Vec<f64>,
}

impl Contributions for Weighed<'_> {
    fn add(&self, rows: &[usize], _: Information, sum: &mut Contribution) -> Result<()> {
        let (precision, p) = (&self.model.precision, sum.score.len());
        let design = Rows::new(&self.design, p);
        sum.df = rows.iter().filter(|&&row| self.model.counts(row)).count();
        sum.residual = rows.first().map_or(Residual::default(), |&row| self.residual(row));
        let squares = match *rows {
            [] => 0.0,
            [row] => {
                let (variance, residual) = (precision.diagonal()[row].recip(), self.residuals[row]);
                sum.add_row(design.row(row), variance, variance * residual);
                variance * residual * residual
            }
            _ => {
                let both = |&row: &usize| design.row(row).iter().chain([&self.residuals[row]]);
                let own: Vec<f64> = rows.iter().flat_map(both).copied().collect();
                let mut solved = own.clone();
                precision.solve_within(rows, &mut solved, p + 1);
                let products =
                    crossed(Rows::new(&own, p + 1), Rows::new(&solved, p + 1)).symmetric_part();
                sum.score.copy_from_slice(&products.column(p).as_slice()[..p]);
                sum.dense = Some(products.view((0, 0), (p, p)).into_owned());
                products[(p, p)]
            }
        };
        sum.totals = Totals { deviance: squares, chisq: squares };
        Ok(())
    }

    /// The row less what the others predict for it, over the root of the variance of that.
    fn residual(&self, row: usize) -> Residual {
        let residual = self.residuals[row] / self.model.precision.diagonal()[row].sqrt();
        Residual { fitted: self.eta[row], pearson: residual, deviance: residual, leverage: None }
    }
}
