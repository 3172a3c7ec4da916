//! The expressions of APPLY and FILTER.
