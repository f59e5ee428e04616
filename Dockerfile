# This stage has a compiler for the kernel, and the final image has none.
FROM python:3.11 AS build
COPY . /source
RUN python -m venv /opt/commonack && /opt/commonack/bin/pip install --no-cache-dir '/source[mqtt]'

FROM python:3.11-slim
COPY --from=build /opt/commonack /opt/commonack
COPY docker/scenario.toml /etc/commonack/
COPY docker/commonack-* /opt/commonack/bin/
ENV PATH=/opt/commonack/bin:$PATH
# The user has no home for the font cache that --report needs.
ENV MPLCONFIGDIR=/tmp/matplotlib
# A new volume takes its owner from the folder that it is mounted on. The base image has no
# bytecode for the standard library, which every container would otherwise compile as it starts.
RUN useradd --uid 10001 --no-create-home commonack \
    && install -d -o commonack -m 700 /keys /data /state \
    && chmod 755 /opt/commonack/bin/commonack-* \
    && chmod -R a+rX /etc/commonack \
    && python -m compileall -q -x 'test|lib2to3|idlelib|site-packages' \
        "$(python -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')"
USER 10001
WORKDIR /data
ENTRYPOINT ["commonack"]
CMD ["--help"]
