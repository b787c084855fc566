//! Everything that can go wrong in a factorisation. Rows and columns are in the caller's order.

/// Why a matrix was refused, or a factor could not answer.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(
        "the matrix is not positive definite: the pivot of row {index} is negative, or zero to rounding"
    )]
    NotPositiveDefinite { index: usize },
    #[error("the matrix must be finite, but entry ({row}, {column}) is {value}")]
    NotFinite {
        row: usize,
        column: usize,
        value: f64,
    },
    #[error(
        "the matrix is not symmetric: entry ({row}, {column}) is {value:?} but entry ({column}, {row}) is \
         {mirror:?}; if only one triangle is given, say so with triangle=\"lower\" or \"upper\""
    )]
    Asymmetric {
        row: usize,
        column: usize,
        value: f64,
        mirror: f64,
    },
    #[error(
        "every entry off the diagonal, such as ({row}, {column}), is outside the triangle named; name the other"
    )]
    WrongTriangle { row: usize, column: usize },
    #[error(
        "the pattern has changed: entry ({row}, {column}) was not stored in the matrix first factored; \
         store a zero there from the start, or call cholesky again"
    )]
    OutsidePattern { row: usize, column: usize },
    #[error("corrupt sparse matrix: {0}")]
    Corrupt(String),
    #[error("expected {expected} values but found {found}")]
    Length { expected: usize, found: usize },
    #[error("this needs the factor of a {0} matrix")]
    WrongKind(&'static str),
    #[error(
        "the factor holds no matrix, because none was given or the last refactor failed; refactor first"
    )]
    NotFactored,
    #[error(
        "the factorisation needs at least {:.3} GB, which is more than the memory available; \
         use a sparser or smaller matrix",
        *bytes as f64 / 1e9
    )]
    OutOfMemory { bytes: usize },
    #[error("a sparse matrix must have fewer than 2^28 rows and 2^31 stored entries")]
    TooLarge,
}

pub type Result<T> = std::result::Result<T, Error>;

pub(crate) fn check_length(expected: usize, found: usize) -> Result<()> {
    if expected == found {
        Ok(())
    } else {
        Err(Error::Length { expected, found })
    }
}
