//! Inner loops of the samplers.

mod assembly;
mod blocks;
mod covariance_prior;
mod covariance_root;
mod entries;
mod gram;
mod logarithm;
mod normal_equations;
mod panels;
mod remainder;
mod sparse;
mod square;
mod transport;
mod truncated;

pub use assembly::{Lookup, add_term, pull_back_term, scatter_add};
pub use blocks::BlockPosteriors;
pub use covariance_prior::CovariancePrior;
pub use covariance_root::RootCoordinates;
pub use entries::{sampled_product, second_moments, sparse_products};
pub use gram::{Laplacian, Product};
pub use logarithm::MatrixLogarithm;
pub use normal_equations::{NormalEquations, Rows};
pub use panels::PanelMatrix;
pub use remainder::Remainder;
pub use sparse::SparseMatrix;
pub use transport::Transport;
pub use truncated::{orthant_quantiles, sweep_orthant};
