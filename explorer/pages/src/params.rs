//! A page's query string: reading it, and making links that change a part of it.

use std::{convert::Infallible, fmt::Display, str::FromStr};

use axum::{extract::FromRequestParts, http::request::Parts};
use fastset_index::PageRequest;
use fastset_protocol::Address;
use jiff::{civil::Date, tz::TimeZone};

use crate::failure::Failure;

/// How many rows a list shows.
pub(crate) const PAGE_ITEMS: usize = 25;
const MAX_PARAMETERS: usize = 80;

/// The path of the request, and its parameters.
#[derive(Clone)]
pub(crate) struct Params {
    path: String,
    pairs: Vec<(String, String)>,
}

impl<S: Sync> FromRequestParts<S> for Params {
    type Rejection = Infallible;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, Infallible> {
        let pairs = form_urlencoded::parse(request.uri.query().unwrap_or("").as_bytes()).into_owned();
        let pairs = pairs.filter(|(_, value)| !value.is_empty()).take(MAX_PARAMETERS).collect();
        Ok(Self { path: request.uri.path().to_owned(), pairs })
    }
}

impl Params {
    pub(crate) fn path(&self) -> &str {
        &self.path
    }

    /// The value exactly as it was given.
    pub(crate) fn raw(&self, name: &str) -> &str {
        self.pairs.iter().find(|(key, _)| key == name).map_or("", |(_, value)| value)
    }

    /// The value without stray spaces. A form's blank field counts as absent.
    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        Some(self.raw(name).trim()).filter(|value| !value.is_empty())
    }

    /// The parsed value, or a failure with this title.
    pub(crate) fn parse<T: FromStr<Err: Display>>(
        &self,
        name: &str,
        title: &'static str,
    ) -> Result<Option<T>, Failure> {
        self.get(name).map(|value| value.parse().map_err(|cause| Failure::malformed(title, value, cause))).transpose()
    }

    pub(crate) fn address(&self, name: &str) -> Result<Option<Address>, Failure> {
        self.get(name).map(address).transpose()
    }

    /// The start of a day in UTC.
    pub(crate) fn day_ms(&self, name: &str) -> Result<Option<u64>, Failure> {
        let start = |day: &str| {
            let start = day.parse::<Date>().and_then(|date| date.to_zoned(TimeZone::UTC));
            let start = start.map_err(|_| Failure::malformed("That is not a date", day, "write it as 2026-01-31"))?;
            Ok(u64::try_from(start.timestamp().as_millisecond()).unwrap_or(0))
        };
        self.get(name).map(start).transpose()
    }

    /// The page of a list that the `cursor` parameter asks for.
    pub(crate) fn page(&self) -> Result<PageRequest, Failure> {
        Ok(PageRequest { cursor: self.parse("cursor", "That is not a page of this list")?, limit: PAGE_ITEMS })
    }

    /// Whether anything narrows the list, beyond the choice of view and page.
    pub(crate) fn is_filtered(&self) -> bool {
        self.pairs.iter().any(|(key, _)| key != "view" && key != "cursor")
    }

    /// A link to the first page of this view, with no filter.
    pub(crate) fn unfiltered(&self) -> String {
        link(&self.path, self.get("view").map(|view| ("view", view)))
    }

    /// A link to this page with one parameter set or removed.
    pub(crate) fn with(&self, name: &str, value: Option<&str>) -> String {
        let kept = self.pairs.iter().map(|(key, value)| (key.as_str(), value.as_str())).filter(|(key, _)| *key != name);
        link(&self.path, kept.chain(value.map(|value| (name, value))))
    }
}

pub(crate) fn link<'a>(path: &str, pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    match form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish() {
        query if query.is_empty() => path.to_owned(),
        query => format!("{path}?{query}"),
    }
}

/// An address in any case.
pub(crate) fn address(text: &str) -> Result<Address, Failure> {
    text.trim().to_ascii_lowercase().parse().map_err(|cause| Failure::malformed("That is not an address", text, cause))
}
