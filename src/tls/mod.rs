//! TLS configurations, built from the settings.
