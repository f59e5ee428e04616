FROM python:3.11-slim AS build
COPY . /source
RUN python -m venv /opt/commonack && /opt/commonack/bin/pip install --no-cache-dir /source

FROM python:3.11-slim
COPY --from=build /opt/commonack /opt/commonack
ENV PATH=/opt/commonack/bin:$PATH
# The user has no home for the font cache that --report needs.
ENV MPLCONFIGDIR=/tmp/matplotlib
# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --uid 10001 --no-create-home commonack \
    && install -d -o commonack -m 700 /keys /data
USER 10001
WORKDIR /data
ENTRYPOINT ["commonack"]
CMD ["--help"]
