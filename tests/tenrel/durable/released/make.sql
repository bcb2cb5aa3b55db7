-- From the repository's root: tenrel --db tests/tenrel/durable/released/VERSION run tests/tenrel/durable/released/make.sql
CREATE TABLE Kinds (
    id INT PRIMARY KEY, name VARCHAR NOT NULL DEFAULT 'it''s new', price DECIMAL(20, 2), ratio FLOAT, flag BOOLEAN,
    day DATE, at TIMESTAMP, bytes BYTEA, numbers DOUBLE[]
);
INSERT INTO kinds VALUES
    (1, 'São Paulo', 123456789012345678.91, 'NaN', true, '2024-02-29', '2024-02-29 01:02:03.5', x'00ff', [1e0, NULL]),
    (2, '', NULL, -0.5, NULL, NULL, NULL, NULL, NULL);

-- A sealed segment in a file, with deleted rows, in formats that later rows outgrow.
CREATE TABLE changed AS SELECT value % 100 AS n, 'k' || value % 3 AS s FROM range(65600);
DELETE FROM changed WHERE n = 7;
INSERT INTO changed VALUES (5000000000, NULL);
CREATE TABLE dropped AS SELECT 1 AS a;
DROP TABLE dropped;

CREATE TABLE trips AS FROM 'examples/trips.parquet' LIMIT 3;
CREATE TABLE cities AS FROM 'frontend/models/tests/fixtures/ml/rows.jsonl' ORDER BY id LIMIT 3;
CREATE TABLE examples AS SELECT a, kind, body, y, grade FROM 'tests/tenrel/training/fixtures/rows.csv';
CREATE VIEW by_kind AS SELECT kind, count(*) FROM examples GROUP BY kind ORDER BY kind;

CREATE MODEL net FROM 'examples/mlp.onnx';
CREATE MODEL trees FROM 'examples/late.json';
CREATE MODEL categories FROM 'frontend/models/tests/fixtures/boosted/lightgbm-4.7.0-categories.txt';
CREATE MODEL pipeline FROM 'frontend/models/tests/fixtures/ml/columns.onnx';
CREATE MODEL bert FROM 'frontend/models/tests/fixtures/hugging_face/bert_classifier';

CREATE FUNCTION mix(x DOUBLE[3], i BIGINT) RETURNS DOUBLE LANGUAGE tensor AS $$
    param w: DOUBLE[3, 3] = glorot();
    let y = concat([sin(x) + cos(x), floor(x) - ceil(x / 2), log(x) * exp(-x), sqrt(abs(x)), tanh(w.T @ x), x ** 1.5 % 2]);
    sum(where(y < 1, y, sigmoid(y))[::2]) + y[i] + argmax(y) + min(y) + prod(x)
$$;
CREATE FUNCTION slope(a DOUBLE) RETURNS DOUBLE LANGUAGE tensor AS $$ param w: DOUBLE = ones(); w * a $$;
CREATE FUNCTION miss(guess DOUBLE, truth DOUBLE) RETURNS DOUBLE LANGUAGE tensor AS $$ abs(guess - truth) $$;
CREATE MODEL tuned OPTIONS (function = 'slope', loss = 'miss', label = 'y', epochs = 2) AS SELECT a, y FROM examples;
CREATE MODEL classes OPTIONS (model_type = 'mlp', hidden_units = [4], label = 'grade') AS SELECT a, kind, grade FROM examples;
CREATE MODEL line OPTIONS (model_type = 'linear_reg', label = 'y') AS SELECT a, kind, y FROM examples;
CREATE MODEL clusters OPTIONS (model_type = 'kmeans', num_clusters = 2) AS SELECT a, y FROM examples;
