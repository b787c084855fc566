//! Cholesky factorisation and numerical kernels for spatial statistics.

pub mod correlation;
pub mod mesh;
pub mod sampling;
pub mod threads;
