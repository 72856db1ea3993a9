//! The whole search: paths, swaps, a bound, and every set of the next few sizes.

use super::bound::prover::Prover;
use super::exhaustive::Candidates;
use super::goal::Change;
use super::question::{Answer, Question, Shortfall};
use super::record::Record;
use super::refitter::{Refitter, State};
use super::step::Stepper;
use super::task::Task;
use crate::error::{Error, Result};
use crate::kernel::Work;

/// The work allowed for trying every single unit, and for every larger set.
const SINGLES_WORK: Work = Work(2e9);
const SETS_WORK: Work = Work(4e8);

/// Gives a set that another search has found, of at most the size that it is told.
pub type OtherSearch<'a> = &'a dyn Fn(usize) -> Result<Option<Vec<usize>>>;

pub struct Smallest<'a> {
    pub question: Question<'a>,
    pub prover: Option<Prover<'a>>,
    pub other_search: Option<OtherSearch<'a>>,
}

/// The search for a sign along the t statistic of the refitter's variance, to at most this size.
pub struct AlongStatistic(pub usize);

impl Task for AlongStatistic {
    type Output = Option<Vec<usize>>;

    fn change(&self) -> Change {
        Change::Sign
    }

    fn needs_errors(&self) -> bool {
        true
    }

    fn run<R: Refitter>(
        &self,
        mut record: Record<R>,
        full: &State<R::Fit>,
    ) -> Result<Self::Output> {
        let mut stepper = Stepper::new(&mut record);
        let paths = stepper.along_statistic(full);
        let paths = stepper.follow(paths, self.0)?;
        stepper.swap(paths, 1, Work::NONE)?;
        Ok(record.best)
    }
}

impl Smallest<'_> {
    /// Searches, and returns the size below which a bound rules every set out, if there is one.
    fn search<R: Refitter>(
        &self,
        record: &mut Record<R>,
        full: &State<R::Fit>,
    ) -> Result<Option<usize>> {
        /// The work allowed for swaps, besides as much again as the paths took.
        const SWAP_WORK: Work = Work(1.5e8);
        /// That search may go this many units past the best set, since swaps may bring it back.
        const BEYOND: usize = 3;
        let (goal, reach, mut least) = (record.goal, self.question.reach, None);
        if let Some(optimum) = self.prover.map_or(Ok(None), |x| x.optimum(goal, reach))? {
            least = Some(optimum.lower_bound);
            optimum.members.as_ref().map(|members| record.confirm(members)).transpose()?;
            if record.best == optimum.members {
                return Ok(least);
            }
        }
        let mut stepper = Stepper::new(record);
        let paths = stepper.paths(full)?;
        let paths = stepper.follow(paths, reach)?;
        stepper.swap(paths, least.unwrap_or(1), SWAP_WORK)?;
        if let Some(other_search) =
            self.other_search.filter(|_| record.size_to_beat() > least.unwrap_or(1))
        {
            let found = other_search(record.size_to_beat().saturating_add(BEYOND).min(reach))?;
            found.map(|members| record.confirm(&members)).transpose()?;
        }
        let most = (record.size_to_beat() - 1).min(reach);
        let Some(prover) = self.prover.filter(|_| least.is_none() && most > 0) else {
            return Ok(least);
        };
        let mut confirm =
            |members: &[usize]| Ok((record.confirm(members)?, record.refitter.costs().failure));
        prover.lower_bound(goal, most, &mut confirm)
    }
}

impl Task for Smallest<'_> {
    type Output = Answer;

    fn change(&self) -> Change {
        self.question.change
    }

    fn run<R: Refitter>(&self, mut record: Record<R>, full: &State<R::Fit>) -> Result<Answer> {
        let (question, exact) = (self.question, record.exact);
        let mut lower_bound = self.search(&mut record, full)?;
        let (candidates, mut shortfall) = (Candidates::new(exact.eligible, question.kinds), None);
        let (mut size, mut allowed) = (1, question.allowed(SETS_WORK));
        let mut spare = SETS_WORK;
        // Single units are tried even below the bound, to be able to say which were skipped.
        while size < record.size_to_beat() && size <= question.limit.min(exact.eligible.len()) {
            let count = candidates.count(size);
            let work = (exact.work)(size) * count;
            let is_affordable = match size {
                1 if exact.has_cheap_singles => Work::visits(count) <= question.most_work,
                1 => work <= question.allowed(SINGLES_WORK),
                _ => work <= allowed,
            };
            allowed -= if size == 1 { Work::NONE } else { work };
            let tried = match is_affordable {
                true => record.try_every_set(&candidates.of_size(size), &mut spare),
                false => Ok(None),
            };
            let known = lower_bound.unwrap_or(1);
            match tried {
                Ok(None) | Err(Error::TooMuchWork { .. }) => {
                    shortfall = shortfall.or(Some(Shortfall::Time));
                    size = size.max(known);
                    break;
                }
                Ok(Some(true)) if size == known => lower_bound = Some(size + 1),
                Ok(Some(false)) if size == known => {
                    (lower_bound, shortfall) = (Some(size), Some(Shortfall::Doubt));
                }
                other => drop(other?),
            }
            size = known.max(size + 1);
        }
        let lower_bound = if record.size_to_beat() == 1 { Some(1) } else { lower_bound };
        let is_settled =
            lower_bound.is_some_and(|x| x >= record.size_to_beat() || x > question.limit);
        let is_in_doubt = record
            .skipped
            .iter()
            .any(|(why, sets)| why.leaves_doubt() && sets.first().map(Vec::len) == lower_bound);
        let skipped = record.skipped.into_iter().map(|(why, x)| (why, x.into_iter().collect()));
        Ok(Answer {
            members: record.best,
            lower_bound,
            shortfall: is_in_doubt
                .then_some(Shortfall::Doubt)
                .or(shortfall)
                .filter(|_| !is_settled),
            exhausted: size - 1,
            skipped: skipped.collect(),
        })
    }
}
