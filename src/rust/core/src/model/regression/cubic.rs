//! The cubic of a regression, and each unit's terms from the small part of the data that holds it.

use super::derivatives::RegressionDerivatives;
use super::{measured, Regression};
use crate::error::{Error, Result};
use crate::kernel::control::Control;
use crate::kernel::products::add_scaled;
use crate::kernel::Matrix;
use crate::model::cubic::{
    BoxedUnitTerms, Cubic, CubicModel, CubicRequest, Remainder, UnitSeries, UnitTerms,
};
use crate::model::likelihood::Part;
use crate::model::{Derivatives, Equations, Model, Removal, Totals};

/// The most numbers in the third derivative.
const LARGEST: usize = 4_000_000;
/// With fewer rows than this, passes are cheap, and a remainder is seldom small enough.
const FEW_ROWS: usize = 300;
/// A part is evaluated twice, and slowly, so it must be this many times smaller than the data.
const SMALLER: usize = 4;
/// How much faster a likelihood's own passes over many points are, for each point.
const FAST_PASSES: usize = 12;

struct RegressionCubic<'a> {
    regression: &'a Regression<'a>,
    control: &'a Control,
    cubic: Cubic,
    series: Option<Box<dyn UnitSeries + 'a>>,
    /// The most rows in a part.
    most: usize,
}

/// A unit's terms, exactly: those of its part, less those of that part without it.
struct PartTerms<'a> {
    regression: &'a Regression<'a>,
    control: &'a Control,
    part: Part<'a>,
    /// The indices of the part's predictors.
    indices: Vec<usize>,
    /// The unit's positions in the part.
    own: Vec<usize>,
}

impl PartTerms<'_> {
    fn at(&self, t: &[f64]) -> Result<RegressionDerivatives<'_>> {
        let values = self.regression.predictor().some_at(t, &self.indices);
        let values = values.ok_or(Error::Undefined("its predictor cannot be evaluated in part"))?;
        Ok(RegressionDerivatives {
            control: self.control,
            likelihood: &*self.part.likelihood,
            values,
        })
    }

    /// The removals whose terms are subtracted and added. Without all of the part, nothing is left.
    fn versions(&self) -> impl Iterator<Item = (Removal<'_>, f64)> {
        let count = if self.own.len() == self.part.rows.len() { 1 } else { 2 };
        [(Removal::default(), -1.0), (Removal::of(&self.own), 1.0)].into_iter().take(count)
    }
}

impl UnitTerms for PartTerms<'_> {
    fn evaluate(&self, t: &[f64], score: &mut [f64]) -> Result<(Totals, Remainder)> {
        let (derivatives, mut own) = (self.at(t)?, Totals::default());
        for (removal, sign) in self.versions() {
            let found = derivatives.evaluate(removal)?;
            add_scaled(score, sign, found.score.as_slice());
            own += found.totals.times(-sign);
        }
        Ok((own, Remainder::default()))
    }

    fn subtract_information(&self, t: &[f64], information: &mut Matrix) -> Result<f64> {
        let (derivatives, kind) = (self.at(t)?, self.regression.properties().reported);
        for (removal, sign) in self.versions() {
            *information += derivatives.information(removal, kind)? * sign;
        }
        Ok(0.0)
    }
}

impl CubicModel for RegressionCubic<'_> {
    fn cubic(&self) -> &Cubic {
        &self.cubic
    }

    fn unit<'s>(
        &'s self,
        rows: &[usize],
        will_do: &dyn Fn(&dyn UnitTerms) -> Result<bool>,
    ) -> Result<Option<BoxedUnitTerms<'s>>> {
        let series = self.series.as_ref().and_then(|series| series.of(rows));
        if series.as_deref().map_or(Ok(false), will_do)? {
            return Ok(series);
        }
        let likelihood = &self.regression.likelihood;
        // A series that falls short still gives a good start.
        let part = likelihood.part(rows, self.most).filter(|_| likelihood.is_local(rows));
        let Some(part) = part else { return Ok(series) };
        let indices = part.indices(likelihood.structure().predictors);
        let own = rows.iter().filter_map(|row| part.rows.binary_search(row).ok()).collect();
        Ok(Some(Box::new(PartTerms {
            regression: self.regression,
            control: self.control,
            part,
            indices,
            own,
        })))
    }
}

impl Regression<'_> {
    fn has_known_cubic(&self) -> bool {
        self.linear().is_some() && self.likelihood.structure().known_cubic
    }

    /// The most rows in a part that is cheaper than a pass.
    fn largest_part(&self, information: bool) -> usize {
        let fast =
            self.linear().is_some() && self.likelihood.structure().fast_passes && !information;
        self.rows() / (SMALLER * if fast { FAST_PASSES } else { 1 })
    }

    pub(super) fn has_cheap_cubic(&self, units: usize, information: bool) -> bool {
        let (n, p) = (self.rows(), self.dimension());
        if p.pow(3) / 2 > LARGEST || n < FEW_ROWS {
            return false;
        }
        if self.has_known_cubic() {
            return units > if information { 10 + p } else { 100 + p * p };
        }
        let typical = (n / 2..n).find(|&row| self.counts(row));
        units > measured::passes(p)
            && self.predictor().some_at(&vec![0.0; p], &[]).is_some()
            && self.likelihood.part(typical.as_slice(), self.largest_part(information)).is_some()
    }

    pub(super) fn cubic_model<'s>(
        &'s self,
        control: &'s Control,
        request: CubicRequest,
    ) -> Result<Option<Box<dyn CubicModel + 's>>> {
        let found = match self.linear().filter(|_| self.has_known_cubic()) {
            Some(linear) => self
                .likelihood
                .cubic(control, linear, request.radius)?
                .map(|(cubic, series)| (cubic, Some(series))),
            None => measured::measured_cubic(Model::unscaled(self, control), request)?
                .map(|cubic| (cubic, None)),
        };
        let most = self.largest_part(request.information);
        Ok(found.map(|(cubic, series)| {
            Box::new(RegressionCubic { regression: self, control, cubic, series, most }) as Box<_>
        }))
    }
}
