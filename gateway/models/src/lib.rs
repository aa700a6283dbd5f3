//! The JSON bodies of the FastSet REST API.
