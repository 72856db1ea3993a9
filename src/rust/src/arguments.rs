//! Typed, borrowed access to the elements of an R list.

use extendr_api::prelude::{GetSexp, List, Rinternals, Robj};
use extendr_api::AsTypedSlice;
use fulcrum_core::error::{Error, Result};
use fulcrum_core::model::predictor::{Coded, Column};
use fulcrum_core::units::Units;

use crate::failure::{Failure, Outcome};
use crate::r_api::expand_vectors;

/// The names that a list may have.
pub type Fields = &'static [&'static str];

/// The fields that [`Arguments::units`] reads.
pub const UNITS: Fields = &["members", "sizes"];

/// A named list from R. It may hold only the declared fields, and only those can be read, so a name
/// that is misspelt in either language is an error. One of the wrong type is reported as empty.
pub struct Arguments {
    elements: Vec<(&'static str, Robj)>,
    declared: Vec<&'static str>,
}

/// A list from R whose elements are read in order.
pub struct Blocks(Vec<Block>);

enum Block {
    Values(Robj),
    /// A term with factors.
    Coded(Arguments),
}

impl Arguments {
    /// Reads an argument of an entry point.
    pub fn from_r(list: &List, fields: &[Fields]) -> Outcome<Self> {
        expand_vectors(list.as_robj())?;
        Self::new(list, fields.concat())
    }

    fn new(list: &List, declared: Vec<&'static str>) -> Outcome<Self> {
        let elements: Vec<_> = list.iter().collect();
        match elements.iter().find(|(name, _)| !declared.contains(name)) {
            Some((name, _)) => Err(Failure::UnknownField((*name).to_owned())),
            None => Ok(Self { elements, declared }),
        }
    }

    pub fn optional(&self, name: &str) -> Option<&Robj> {
        assert!(self.declared.contains(&name), "the field `{name}` is not declared");
        let found = self.elements.iter().find(|(key, value)| *key == name && !value.is_null());
        found.map(|(_, value)| value)
    }

    fn read<'a, T>(
        &'a self,
        what: &'static str,
        convert: impl FnOnce(&'a Robj) -> Option<T>,
    ) -> Result<T> {
        self.optional(what).and_then(convert).ok_or(Error::Empty { what })
    }

    /// A list whose `type` is one of `types`, and decides its other fields.
    pub fn part(&self, name: &'static str, types: &[(&str, Fields)]) -> Outcome<Self> {
        let list = self.read(name, |value| List::try_from(value).ok())?;
        let given = list.iter().find(|(key, _)| *key == "type").map(|(_, value)| value);
        let (_, fields) = types
            .iter()
            .find(|(name, _)| given.as_ref().and_then(Robj::as_str) == Some(name))
            .ok_or(unknown("the type of a part of the model"))?;
        Self::new(&list, [&["type"], *fields].concat())
    }

    pub fn declares(&self, name: &str) -> bool {
        self.declared.contains(&name)
    }

    pub fn blocks(&self, name: &'static str) -> Result<Blocks> {
        let block = |value: Robj| match List::try_from(&value) {
            Ok(list) => Self::new(&list, vec!["levels", "coding", "times"]).map(Block::Coded).ok(),
            Err(_) => Some(Block::Values(value)),
        };
        let blocks = |value: &Robj| List::try_from(value).ok()?.values().map(block).collect();
        self.read(name, blocks).map(Blocks)
    }

    pub fn numbers(&self, name: &'static str) -> Result<&[f64]> {
        self.read(name, |value| value.as_typed_slice())
    }

    pub fn optional_numbers(&self, name: &'static str) -> Result<Option<&[f64]>> {
        self.optional(name).map(|_| self.numbers(name)).transpose()
    }

    pub fn number(&self, name: &'static str) -> Result<f64> {
        self.read(name, |value| value.as_real_slice()?.first().copied())
    }

    pub fn optional_number(&self, name: &'static str) -> Result<Option<f64>> {
        self.optional(name).map(|_| self.number(name)).transpose()
    }

    pub fn integers(&self, name: &'static str) -> Result<&[i32]> {
        self.read(name, Robj::as_integer_slice)
    }

    pub fn counts(&self, name: &'static str) -> Result<Vec<usize>> {
        let count = |(index, &value): (usize, &i32)| {
            usize::try_from(value).map_err(|_| Error::Value { what: name, index })
        };
        self.integers(name)?.iter().enumerate().map(count).collect()
    }

    pub fn count(&self, name: &'static str) -> Result<usize> {
        self.counts(name)?.first().copied().ok_or(Error::Empty { what: name })
    }

    /// R's positions, counted from zero.
    pub fn indices(&self, name: &'static str) -> Result<Vec<usize>> {
        Ok(self.counts(name)?.into_iter().map(|position| position.wrapping_sub(1)).collect())
    }

    /// False if it is absent.
    pub fn flag(&self, name: &'static str) -> Result<bool> {
        self.optional(name).map_or(Ok(false), |_| self.read(name, Robj::as_bool))
    }

    pub fn texts(&self, name: &'static str) -> Result<Vec<&str>> {
        self.read(name, Robj::as_str_vector)
    }

    pub fn text(&self, name: &'static str) -> Result<&str> {
        self.texts(name)?.first().copied().ok_or(Error::Empty { what: name })
    }

    /// The groups given by `members` and `sizes`, or else each of `rows` rows alone.
    pub fn units(&self, rows: usize) -> Result<Units> {
        match self.optional("members") {
            Some(_) => Units::from_sizes(&self.indices("members")?, &self.counts("sizes")?, rows),
            None => Ok(Units::Rows(rows)),
        }
    }
}

impl Block {
    fn numbers(&self) -> Result<&[f64]> {
        let numbers = if let Self::Values(values) = self { values.as_typed_slice() } else { None };
        numbers.ok_or(Error::Empty { what: "a numeric vector" })
    }
}

impl Blocks {
    /// Every element of the list, as a numeric vector.
    pub fn vectors(&self) -> Result<Vec<&[f64]>> {
        self.0.iter().map(Block::numbers).collect()
    }

    /// The columns of a list of vectors and of matrices with `rows` rows.
    pub fn columns(&self, rows: usize) -> Result<Vec<&[f64]>> {
        Ok(self.vectors()?.into_iter().flat_map(|block| block.chunks(rows.max(1))).collect())
    }

    /// As [`Blocks::columns`], but a list is a term with factors. See R/read-design.R.
    pub fn design(&self, rows: usize) -> Result<Vec<Column<'_>>> {
        let mut columns = Vec::new();
        for block in &self.0 {
            let before = columns.len();
            if let Block::Coded(term) = block {
                let (levels, times) = (term.integers("levels")?, term.optional_numbers("times")?);
                let cells = term.optional("coding").map_or(0, |coding| coding.nrows());
                let coding = term.numbers("coding")?.chunks(cells.max(1));
                columns.extend(coding.map(|values| Column::Coded(Coded { levels, values, times })));
            } else {
                columns.extend(block.numbers()?.chunks(rows.max(1)).map(Column::Values));
            }
            if columns.len() == before {
                return Err(Error::Empty { what: "a design block" });
            }
        }
        Ok(columns)
    }
}

/// The error for a name that is not one of the choices.
pub fn unknown(what: &'static str) -> Error {
    Error::Value { what, index: 0 }
}
