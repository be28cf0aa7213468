# docker build -t jdcev .
# docker run --rm jdcev mpirun -n 2 jdcev price ubs --method paper
FROM dolfinx/dolfinx:v0.11.0

# The base image's PYTHONPATH ends in a colon, which stands for the current folder. A user's own
# calendar.py in /data would then replace Python's. A .pth file lists the same folders without it.
RUN site=$(python3 -c 'import sysconfig; print(sysconfig.get_path("purelib"))') \
    && echo "$PYTHONPATH" | tr ':' '\n' >"$site/dolfinx-image.pth"
ENV PYTHONPATH=""

COPY . /opt/jdcev-fem
# Without the binary extra, pip leaves the image's DOLFINx, PETSc and MPI alone.
RUN python3 -m pip install --no-cache-dir "/opt/jdcev-fem[test]"

# `docker run --rm` discards what a run compiles, so the usual kernels are compiled here. They are
# portable, because the image may run on another processor than the one that built it.
ENV XDG_CACHE_HOME=/opt/jdcev-cache JDCEV_PORTABLE=1
RUN jdcev price ubs \
    && jdcev price ubs --method paper --mesh 16 --steps-per-year 4 \
    && jdcev price /opt/jdcev-fem/examples/convertible.toml \
    && jdcev risk ubs \
    && jdcev risk /opt/jdcev-fem/examples/put.toml

WORKDIR /data
CMD ["jdcev", "price", "ubs"]
