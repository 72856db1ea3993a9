//! Typed, borrowed access to the elements of an R list.

use extendr_api::prelude::{GetSexp, List, Rinternals, Robj};
use extendr_api::AsTypedSlice;
use fulcrum_core::error::{Error, Result};
use fulcrum_core::model::predictor::Column;
use fulcrum_core::units::Units;

use crate::failure::Outcome;
use crate::r_api::expand_vectors;

/// A named list from R. An element of the wrong type is reported like a missing one.
pub struct Arguments(Vec<(&'static str, Robj)>);

impl Arguments {
    /// Reads an argument of an entry point.
    pub fn from_r(list: &List) -> Outcome<Self> {
        expand_vectors(list.as_robj())?;
        Ok(Self::new(list))
    }

    fn new(list: &List) -> Self {
        Self(list.iter().collect())
    }

    pub fn optional(&self, name: &str) -> Option<&Robj> {
        self.0.iter().find(|(key, value)| *key == name && !value.is_null()).map(|(_, value)| value)
    }

    fn read<'a, T>(
        &'a self,
        what: &'static str,
        convert: impl FnOnce(&'a Robj) -> Option<T>,
    ) -> Result<T> {
        self.optional(what).and_then(convert).ok_or(Error::Empty { what })
    }

    pub fn list(&self, name: &'static str) -> Result<Self> {
        self.read(name, |value| List::try_from(value).ok()).map(|list| Self::new(&list))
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

    pub fn counts(&self, name: &'static str) -> Result<Vec<usize>> {
        let count = |(index, &value): (usize, &i32)| {
            usize::try_from(value).map_err(|_| Error::Value { what: name, index })
        };
        self.read(name, Robj::as_integer_slice)?.iter().enumerate().map(count).collect()
    }

    pub fn count(&self, name: &'static str) -> Result<usize> {
        self.counts(name)?.first().copied().ok_or(Error::Empty { what: name })
    }

    /// R's positions, counted from zero.
    pub fn indices(&self, name: &'static str) -> Result<Vec<usize>> {
        Ok(self.counts(name)?.into_iter().map(|position| position.wrapping_sub(1)).collect())
    }

    pub fn flag(&self, name: &'static str) -> bool {
        self.optional(name).and_then(Robj::as_bool).unwrap_or(false)
    }

    pub fn texts(&self, name: &'static str) -> Result<Vec<&str>> {
        self.read(name, Robj::as_str_vector)
    }

    pub fn text(&self, name: &'static str) -> Result<&str> {
        self.texts(name)?.first().copied().ok_or(Error::Empty { what: name })
    }

    /// Every element of the list, as a numeric vector.
    pub fn vectors(&self) -> Result<Vec<&[f64]>> {
        self.0
            .iter()
            .map(|(_, value)| {
                value.as_typed_slice().ok_or(Error::Empty { what: "a numeric vector" })
            })
            .collect()
    }

    /// The columns of a list of vectors and of matrices with `rows` rows.
    pub fn columns(&self, rows: usize) -> Result<Vec<&[f64]>> {
        Ok(self.vectors()?.into_iter().flat_map(|block| block.chunks(rows.max(1))).collect())
    }

    /// As [`Arguments::columns`], but an integer vector followed by a matrix is a factor: each
    /// row's level, and the columns' values at each level.
    pub fn design(&self, rows: usize) -> Result<Vec<Column<'_>>> {
        let (mut columns, mut levels) = (Vec::new(), None);
        for (_, block) in &self.0 {
            if let Some(codes) = block.as_integer_slice() {
                levels = Some(codes);
                continue;
            }
            let values: &[f64] =
                block.as_typed_slice().ok_or(Error::Empty { what: "the design" })?;
            match levels.take() {
                Some(codes) => columns.extend(
                    values.chunks(block.nrows().max(1)).map(|values| Column::Coded(codes, values)),
                ),
                None if values.is_empty() => return Err(Error::Empty { what: "a design block" }),
                None => columns.extend(values.chunks(rows.max(1)).map(Column::Values)),
            }
        }
        Ok(columns)
    }

    /// The groups given by `members` and `sizes`, or else each of `rows` rows alone.
    pub fn units(&self, rows: usize) -> Result<Units> {
        match self.optional("members") {
            Some(_) => Units::from_sizes(&self.indices("members")?, &self.counts("sizes")?, rows),
            None => Ok(Units::Rows(rows)),
        }
    }
}

/// The error for a name that is not one of the choices.
pub fn unknown(what: &'static str) -> Error {
    Error::Value { what, index: 0 }
}
