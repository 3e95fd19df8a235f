# From the top of the checkout: docker build --file deploy/Dockerfile --tag cosmotap .
FROM python:3.13-slim-trixie

# With these the image runs alone and offline. The release of Debian fixes PostgreSQL's major version.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends postgresql valkey-server \
    && rm -r /var/lib/apt/lists/* \
    && useradd --system --uid 990 --create-home --home-dir /var/lib/cosmotap cosmotap

RUN --mount=type=bind,target=/source \
    pip install --no-cache-dir --constraint /source/constraints.txt '/source[s3]'

USER 990
ENV COSMOTAP_HOME=/var/lib/cosmotap
VOLUME /var/lib/cosmotap
EXPOSE 8000
ENTRYPOINT ["cosmotap"]
CMD ["serve", "--host", "0.0.0.0"]
