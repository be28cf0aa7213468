# docker build -t jdcev .
# docker run --rm jdcev mpirun -n 2 jdcev price ubs --method paper
FROM dolfinx/dolfinx:v0.11.0

COPY . /opt/jdcev-fem
# Without the binary extra, pip leaves the image's DOLFINx, PETSc and MPI alone.
RUN python3 -m pip install --no-cache-dir "/opt/jdcev-fem[test]"

WORKDIR /data
CMD ["jdcev", "price", "ubs"]
