//! Deletion from a panel, whose effects and first stage are estimated again.
//!
//! The fit is that of its working model, which gives the coordinates and the targets.

use super::deleter::{Deleter, Remark, Test, TestSink};
use super::results::{Batch, Paths, Sink, UnitResult};
use crate::error::{Error, Result};
use crate::fit::lost::Lost;
use crate::fit::{Converged, Fit};
use crate::interface::{Information, Totals};
use crate::kernel::{Matrix, Rows, Work};
use crate::panel::{Deleted, Panel, Tester, Tests, Wanted};
use crate::status::Status;
use crate::units::Units;

const NO_NEWTON: &str = "with absorbed effects, Newton's step needs a canonical link";
const NO_CONVENTION: &str = "a panel needs a variance of its own kind";
/// A change is held to a share of its own length, which may be as few standard errors as this.
const SMALL_CHANGE: f64 = 0.003;

/// A panel, and the map from its directions to the coordinates of its fit.
struct Mapped<'a> {
    fit: &'a Fit<'a>,
    panel: &'a Panel<'a>,
    map: Matrix,
}

impl<'a> Mapped<'a> {
    fn new(fit: &'a Fit<'a>, panel: &'a Panel<'a>) -> Self {
        Self { fit, panel, map: fit.root() * panel.to_coefficients() }
    }

    /// What one deletion does to the totals and to the information.
    fn measure(&self, found: &Deleted, rows: &[usize], result: &mut UnitResult) {
        let totals = |rows: &[usize]| {
            rows.iter().map(|&row| self.panel.residual(row)).fold(Totals::default(), |sum, x| {
                Totals {
                    deviance: sum.deviance + x.deviance.powi(2),
                    chisq: sum.chisq + x.pearson.powi(2),
                }
            })
        };
        let (full, own) = (self.panel.totals(), totals(rows));
        let chisq = full.chisq - found.chisq;
        let deviance =
            found.deviance.map_or(own.deviance + chisq - own.chisq, |x| full.deviance - x);
        (result.own, result.fall) = (own, Totals { deviance, chisq });
        result.leverage = match found.unidentified {
            Some(_) => 1.0,
            None => 1.0 - found.information.determinant() / self.map.determinant().powi(2),
        };
        if let Some(shift) = &found.shift {
            result.distance = (&self.map * shift).norm_squared();
            result.remaining_distance = shift.dot(&(&found.information * shift));
        }
        if let Some(&row) = rows.first() {
            result.residual = self.panel.residual(row);
        }
    }

    /// The `deleted` units as a batch. `describe` fills in whatever else is wanted of each.
    fn batch(&self, deleted: &[Deleted], describe: impl Fn(&Deleted, &mut UnitResult)) -> Batch {
        let (mut batch, p) = (Batch::default(), self.map.nrows());
        for found in deleted {
            let mapped = |lost: &Option<Matrix>| lost.as_ref().map(|x| (&self.map * x).qr().q());
            let (unidentified, diverging) = (mapped(&found.unidentified), mapped(&found.diverging));
            let mut change =
                found.shift.as_ref().map_or(vec![0.0; p], |x| (&self.map * -x).data.into());
            let mut result = UnitResult::default();
            describe(found, &mut result);
            if unidentified.is_some() {
                result.status = Status::NotIdentified;
            }
            if diverging.is_some() {
                result.lose(Status::NoFiniteEstimate);
            }
            if found.shift.is_none() {
                result.fail(Status::NotConverged, &mut change);
            }
            batch.push(
                found.unit,
                result,
                &change,
                Lost { unidentified, diverging, ..Lost::default() },
            );
        }
        batch
    }

    fn each(&self, units: &Units, wanted: Wanted) -> Result<Paths> {
        let refits = self.panel.delete_each(self.fit.control(), units, wanted)?;
        Ok(Paths { series: units.count() - refits, refits, ..Paths::default() })
    }

    /// The estimates, by one step if there is no `tolerance`.
    fn estimates(&self, units: &Units, tolerance: Option<f64>, sink: Sink) -> Result<Paths> {
        let describe = |found: &Deleted, result: &mut UnitResult| {
            self.measure(found, units.rows(&found.unit), result)
        };
        let sink = &|deleted: Vec<Deleted>, _| match deleted.is_empty() {
            true => Ok(()),
            false => sink(&self.batch(&deleted, describe)),
        };
        self.each(units, Wanted { tolerance, tests: None, gradients: &|_| Ok(None), sink })
    }
}

/// One step of this `kind` without each unit. For least squares that is exact.
pub(super) fn step_each(
    fit: &Fit,
    panel: &Panel,
    units: &Units,
    kind: Information,
    sink: Sink,
) -> Result<Paths> {
    if kind == Information::Observed && !panel.is_canonical() {
        return Err(Error::Undefined(NO_NEWTON));
    }
    Mapped::new(fit, panel).estimates(units, None, sink).map(|_| Paths::default())
}

/// The deleter of a panel.
pub struct PanelDeleter<'a> {
    pub fit: &'a Converged<'a>,
    pub panel: &'a Panel<'a>,
}

impl Deleter for PanelDeleter<'_> {
    fn fit(&self) -> &Converged<'_> {
        self.fit
    }

    fn estimates(
        &self,
        units: &Units,
        tolerance: f64,
        _: Option<&[f64]>,
        sink: Sink,
    ) -> Result<Paths> {
        Mapped::new(self.fit, self.panel).estimates(units, Some(SMALL_CHANGE * tolerance), sink)
    }

    fn tests(&self, units: &Units, tolerance: f64, test: Test, sink: TestSink) -> Result<Paths> {
        let (mapped, Test { targets, variance }) = (Mapped::new(self.fit, self.panel), test);
        let convention = variance.convention.as_ref().ok_or(Error::Undefined(NO_CONVENTION))?;
        let tester = Tester::new(self.panel, self.fit.control(), convention);
        let (p, scale, count) =
            (self.fit.dimension(), self.fit.model().scale.residual, targets.count());
        let gradients = &|deleted: &[Deleted]| {
            let shifts = deleted.iter().filter_map(|found| found.shift.as_ref());
            let points: Vec<f64> = shifts.flat_map(|x| Vec::from((&mapped.map * x).data)).collect();
            let found =
                targets.gradients_at(Rows::new(&points, p), &[], &vec![scale; deleted.len()])?;
            Ok(found.map(|all| all.iter().map(|x| mapped.map.tr_mul(x)).collect()))
        };
        let sink = &|deleted: Vec<Deleted>, tests: Vec<Option<Tests>>| {
            if deleted.is_empty() {
                return Ok(());
            }
            let batch = mapped.batch(&deleted, |_, _| ());
            let of = |entry: usize| tests[entry / count].as_ref();
            let mut results = batch.test_results(batch.target_outcomes(targets, &[])?, |entry| {
                let [spread, df] = of(entry).map_or([f64::NAN; 2], |x| x.targets[entry % count]);
                [spread.sqrt(), variance.test_df(&deleted[entry / count].gone, df)]
            });
            for (entry, result) in results.iter_mut().enumerate() {
                let Deleted { unit, gone, .. } = &deleted[entry / count];
                result.remark =
                    (gone.len() > units.rows(unit).len()).then_some(Remark::FurtherRows);
                result.first_stage_f = of(entry).map_or(f64::NAN, |found| found.first_stage_f);
            }
            sink(&batch.units, results);
            Ok(())
        };
        let tests = Some((tester, mapped.map.tr_mul(targets.gradients())));
        mapped.each(units, Wanted { tolerance: Some(tolerance), tests, gradients, sink })
    }

    fn reestimation(&self) -> Option<Work> {
        Some(self.panel.refit_work())
    }
}
