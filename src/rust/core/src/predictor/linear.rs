//! The linear predictor `eta = base + U t`.

use std::borrow::Cow;

use rayon::prelude::*;

use super::column::Column;
use super::{Depth, Predictor, PredictorValues, Shape};
use crate::error::{check_filled, check_finite, check_indices, check_length, Error, Result};
use crate::kernel::{add_scaled, dot, map_in_place, Control, Matrix, Rows, Vector, BLOCK};
use crate::units::Units;

/// A linear predictor. It owns the one copy of the design that the crate makes.
#[derive(Clone)]
pub struct Linear<'a> {
    pub(super) base: Cow<'a, [f64]>,
    pub(super) design: Vec<f64>,
    pub(super) dimension: usize,
}

impl<'a> Linear<'a> {
    /// The predictor that is `base` at the estimate.
    pub fn new(base: &'a [f64], columns: &[Column]) -> Result<Self> {
        let (n, p) = (base.len(), columns.len());
        check_filled("the linear predictor", n)?;
        check_filled("the design", p)?;
        check_finite("the linear predictor", base, n)?;
        for column in columns {
            check_length("a column of the design", column.length(n), n)?;
        }
        let mut design = vec![0.0; n * p];
        design.par_chunks_mut(BLOCK * p).enumerate().try_for_each(|(block, rows)| {
            let first = block * BLOCK;
            for (j, column) in columns.iter().enumerate() {
                column.fill(first, rows[j..].iter_mut().step_by(p));
            }
            if dot(rows, rows).is_finite() {
                return Ok(());
            }
            match rows.iter().position(|x| !x.is_finite()) {
                Some(k) => {
                    Err(Error::Value { what: "a column of the design", index: first + k / p })
                }
                None => Ok(()),
            }
        })?;
        Ok(Self { base: Cow::Borrowed(base), design, dimension: p })
    }

    /// The predictor with several numbers for each row of `columns`, which are `base` at the
    /// estimate. Coefficient `j` adds its column, `uses[j]`, times its run of `loadings` to them.
    pub fn stacked(
        base: &'a [f64],
        columns: &[Column],
        uses: &[usize],
        loadings: &[f64],
    ) -> Result<Self> {
        check_filled("the design", uses.len())?;
        let (k, p) = ((loadings.len() / uses.len()).max(1), uses.len());
        check_indices("the columns of the coefficients", uses, columns.len())?;
        check_finite("the loadings", loadings, k * p)?;
        let loadings = Rows::new(loadings, k);
        check_finite("the linear predictor", base, base.len() / k * k)?;
        let plain = Linear::new(&base[..base.len() / k], columns)?;
        let mut design = Vec::with_capacity(base.len() * p);
        for (x, own) in plain.rows().iter().flat_map(|x| (0..k).map(move |own| (x, own))) {
            design.extend(uses.iter().zip(loadings.iter()).map(|(&j, loads)| x[j] * loads[own]));
        }
        Ok(Self { base: Cow::Borrowed(base), design, dimension: p })
    }

    /// The linear predictor through `base` along the rows of `gradient`, each times `scale(row)`.
    pub(crate) fn tangent(base: Vec<f64>, gradient: Rows, scale: impl Fn(usize) -> f64) -> Self {
        let mut design = Vec::with_capacity(base.len() * gradient.width());
        for (index, row) in gradient.iter().enumerate() {
            let factor = scale(index);
            design.extend(row.iter().map(|x| factor * x));
        }
        Self { base: Cow::Owned(base), design, dimension: gradient.width() }
    }

    pub(crate) fn base(&self) -> &[f64] {
        &self.base
    }

    pub(crate) fn rows(&self) -> Rows<'_> {
        Rows::new(&self.design, self.dimension)
    }

    #[inline]
    pub(crate) fn value(&self, row: usize, t: &[f64]) -> f64 {
        self.base[row] + dot(self.rows().row(row), t)
    }

    pub(crate) fn values(&self, t: &[f64]) -> Cow<'_, [f64]> {
        if t.iter().all(|&x| x == 0.0) {
            return Cow::Borrowed(&self.base);
        }
        let mut values = self.base.to_vec();
        self.rows().add_products(Rows::new(t, self.dimension), &mut values);
        Cow::Owned(values)
    }
}

impl Predictor for Linear<'_> {
    fn size(&self) -> (usize, usize) {
        (self.base.len(), self.dimension)
    }

    fn at(&self, t: &[f64], _: Depth) -> Result<PredictorValues<'_>> {
        let gradient = Cow::Borrowed(&self.design[..]);
        Ok(PredictorValues {
            eta: self.values(t),
            gradient,
            dimension: self.dimension,
            hessian: None,
        })
    }

    fn some_at(&self, t: &[f64], indices: &[usize]) -> Option<PredictorValues<'_>> {
        Some(PredictorValues {
            eta: indices.iter().map(|&index| self.value(index, t)).collect(),
            gradient: indices.iter().flat_map(|&index| self.rows().row(index)).copied().collect(),
            dimension: self.dimension,
            hessian: None,
        })
    }

    fn rebase(&mut self, control: &Control, shift: &Vector, map: &Matrix) -> Result<()> {
        if let Cow::Owned(base) = self.values(shift.as_slice()) {
            self.base = Cow::Owned(base);
        }
        map_in_place(control, &mut self.design, map)
    }

    fn centre_within(&mut self, groups: &Units) {
        let p = self.dimension;
        for group in 0..groups.count() {
            let (members, mut mean) = (groups.rows(&group), vec![0.0; p]);
            for &row in members {
                add_scaled(&mut mean, 1.0 / members.len() as f64, self.rows().row(row));
            }
            for &row in members {
                add_scaled(&mut self.design[row * p..(row + 1) * p], -1.0, &mean);
            }
        }
    }

    fn copied(&self) -> Box<dyn Predictor + '_> {
        Box::new(self.clone())
    }

    fn shape(&self) -> Shape<'_> {
        Shape::Linear(self)
    }
}
