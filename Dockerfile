# Any image with Node 20.20 or later, npm, a shell and coreutils will do.
ARG BASE=node:24-slim

FROM ${BASE} AS build
WORKDIR /app
COPY package.json package-lock.json tsconfig.json ./
RUN npm ci --include=dev --ignore-scripts
COPY src src
COPY scripts/bundle.js scripts/
RUN npm run build && npm prune --omit=dev --ignore-scripts

FROM ${BASE}
COPY --from=build /app/node_modules /app/node_modules
COPY --from=build /app/dist /app/dist
COPY package.json LICENSE /app/
COPY bin /app/bin
COPY deploy/rsmirror-nightly /usr/local/bin/
RUN chmod -R a+rX /app \
 && chmod 755 /app/bin/rsmirror.js /usr/local/bin/rsmirror-nightly \
 && ln -s /app/bin/rsmirror.js /usr/local/bin/rsmirror \
 && mkdir /data /etc/rsmirror && chown 1000:1000 /data
# So that nothing is written outside the one volume.
ENV TMPDIR=/data
VOLUME /data
WORKDIR /data
# By number, so that Kubernetes can tell that it is not root.
USER 1000:1000
ENTRYPOINT ["rsmirror"]
CMD ["--help"]
