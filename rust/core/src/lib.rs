//! Cholesky factorisation and numerical kernels for spatial statistics.
//!
//! A [`Factor`] analyses a sparse pattern once, and is then refactored for each set of values:
//!
//! ```
//! use cofield_core::{Factor, Ordering, Part, Pattern};
//!
//! // The lower triangle of [[2, -1, 0], [-1, 2, -1], [0, -1, 2]], in compressed columns.
//! let pattern = Pattern::new(&[0, 2, 4, 5], &[0, 1, 1, 2, 2])?;
//! let mut factor = Factor::analyse(pattern, Part::Lower, &Ordering::Quick)?;
//! factor.refactor(&[2.0, -1.0, 2.0, -1.0, 2.0])?;
//! assert!((factor.logdet()? - 4.0_f64.ln()).abs() < 1e-14);
//!
//! let mut x = [1.0, 0.0, 1.0];
//! factor.solve(&mut x)?;
//! assert!(x.iter().all(|value| (value - 1.0).abs() < 1e-14));
//! assert!((factor.variances()?[0] - 0.75).abs() < 1e-14);
//!
//! // This matrix is singular. The factor answers nothing until it is given a valid one.
//! assert!(factor.refactor(&[1.0, -1.0, 2.0, -1.0, 1.0]).is_err());
//! assert!(factor.logdet().is_err());
//! # Ok::<(), cofield_core::Error>(())
//! ```

mod analysis;
pub mod correlation;
mod error;
mod factor;
pub mod families;
mod kernels;
mod lanes;
mod memory;
pub mod mesh;
pub mod pairs;
pub mod sampling;
pub mod threads;
pub mod vecchia;

pub use analysis::{Index, Ordering, Part, Pattern, check_indices};
pub use error::{Error, Result};
pub use factor::{Factor, Operation, Storage};
pub use memory::{keep_working_pages, release_freed};
