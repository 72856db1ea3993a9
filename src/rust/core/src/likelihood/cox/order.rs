//! The rows in the order in which a sweep from the last time to the first meets them.

use super::Cox;
use crate::units::Units;

#[derive(Clone)]
pub struct Order {
    exits: Units,
    /// Present if any row joins late.
    entries: Option<Units>,
    /// The number of events at each time.
    events: Vec<u32>,
}

impl Order {
    pub fn new(cox: &Cox) -> Self {
        let (line, times) = (&cox.timeline, cox.timeline.times());
        // The last group holds the rows that a sweep never meets, and one more so that it exists.
        let grouped = |time: &dyn Fn(usize) -> Option<usize>| {
            let label =
                |row: usize| (cox.weights[row] > 0.0).then(|| time(row)).flatten().unwrap_or(times);
            Units::from_labels(
                &(0..cox.weights.len()).map(label).chain([times]).collect::<Vec<_>>(),
            )
        };
        let joins_late = |row: usize| {
            Some(line.spans[row].start).filter(|&time| time > line.periods[line.labels[row]].start)
        };
        let mut events = vec![0; times];
        cox.events.iter().for_each(|&row| events[line.spans[row].end - 1] += 1);
        Self {
            exits: grouped(&|row| Some(line.spans[row].end - 1)),
            entries: line.late_entry.then(|| grouped(&joins_late)),
            events,
        }
    }

    /// The rows whose last time this is.
    #[inline(always)]
    pub fn exits(&self, time: usize) -> &[usize] {
        self.exits.group(time)
    }

    /// A row that a sweep will meet soon after the `k`th of those whose last time this is.
    #[inline(always)]
    pub fn coming(&self, time: usize, k: usize) -> usize {
        const AHEAD: usize = 6;
        let Units::Groups { members, starts } = &self.exits else { return 0 };
        let ahead = starts[time] + k + AHEAD;
        members[if ahead < starts[time + 1] {
            ahead
        } else {
            starts[time].saturating_sub(ahead + 1 - starts[time + 1])
        }]
    }

    /// The number of rows whose last time is among `times`.
    pub fn count_exits(&self, times: std::ops::Range<usize>) -> usize {
        match &self.exits {
            Units::Groups { starts, .. } => starts[times.end] - starts[times.start],
            Units::Rows(_) => times.len(),
        }
    }

    /// The rows whose first time this is, unless it is the first of its period.
    #[inline(always)]
    pub fn entries(&self, time: usize) -> &[usize] {
        self.entries.as_ref().map_or(&[], |entries| entries.group(time))
    }

    /// The number of events at a time.
    #[inline(always)]
    pub fn events(&self, time: usize) -> usize {
        self.events[time] as usize
    }
}
