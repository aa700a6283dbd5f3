//! Paged lists.

use std::marker::PhantomData;

use fastset_models::Page;
use futures_util::{Stream, TryStreamExt, stream};
use reqwest::{Method, Url};
use serde::{Serialize, de::DeserializeOwned};

use crate::{Client, Error, http::Path};

/// A list that has not been fetched yet.
///
/// ```no_run
/// use futures_util::TryStreamExt;
///
/// # async fn example(client: fastset_client::Client) -> Result<(), fastset_client::Error> {
/// let mut transfers = client.transfers(&Default::default()).items();
/// while let Some(transfer) = transfers.try_next().await? {
///     println!("{} paid {}", transfer.from, transfer.amount);
/// }
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct List<T> {
    client: Client,
    segments: Vec<String>,
    filters: Vec<(String, String)>,
    cursor: Option<String>,
    item: PhantomData<fn() -> T>,
}

impl<T: DeserializeOwned + Send + 'static> List<T> {
    pub(crate) fn new(client: &Client, path: Path, filter: &impl Serialize) -> Self {
        let request = client.request(Method::GET, &[]).query(filter).build();
        let url: Url = request.expect("a filter's fields are all scalars").url().clone();
        let (cursor, filters) = url.query_pairs().into_owned().partition::<Vec<_>, _>(|(name, _)| name == "cursor");
        let cursor = cursor.into_iter().next().map(|(_, cursor)| cursor);
        let segments = path.iter().map(ToString::to_string).collect();
        Self { client: client.clone(), segments, filters, cursor, item: PhantomData }
    }

    /// The page at the filter's `cursor`, or the first.
    pub async fn page(&self) -> Result<Page<T>, Error> {
        let path: Vec<_> = self.segments.iter().map(|segment| segment as _).collect();
        let request = self.client.request(Method::GET, &path).query(&self.filters).query(&[("cursor", &self.cursor)]);
        self.client.call(request, 0).await
    }

    /// Every item from that page on. Pages are fetched as they are needed, and an error ends the stream.
    pub fn items(self) -> impl Stream<Item = Result<T, Error>> + Send + Unpin {
        let pages = stream::try_unfold(Some(self), async |list| {
            let Some(list) = list else { return Ok(None) };
            let Page { items, next } = list.page().await?;
            if next.is_some() && next == list.cursor {
                let detail = "the page's `next` leads back to it".to_owned();
                return Err(Error::Unexpected { url: list.client.url().to_owned(), status: 200, detail });
            }
            Ok(Some((stream::iter(items.into_iter().map(Ok)), next.map(|next| Self { cursor: Some(next), ..list }))))
        });
        Box::pin(pages.try_flatten())
    }
}
