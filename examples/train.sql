-- From a join to a model that ONNX Runtime can serve. Run from the repository's root.
CREATE VIEW flights AS
SELECT day, month, carrier, origin, hour, dep_delay, distance, air_time, wind_speed, visib, lat, lon, alt, arr_delay
FROM 'examples/trips.parquet' JOIN 'examples/airports.csv' ON dest = faa;

-- Train on the first 24 days of each month.
CREATE MODEL delay OPTIONS (
    model_type = 'mlp', hidden_units = [32, 16], label = 'arr_delay',
    learning_rate = 0.003, epochs = 100, early_stopping = true, seed = 1
) AS SELECT * EXCEPT (day) FROM flights WHERE day <= 24;

SELECT * FROM training_history(delay) ORDER BY epoch DESC LIMIT 5;

-- Evaluate on the other days, beside a linear regression.
CREATE MODEL baseline OPTIONS (model_type = 'linear_reg', label = 'arr_delay')
AS SELECT * EXCEPT (day) FROM flights WHERE day <= 24;

CREATE VIEW later AS SELECT * FROM flights WHERE day > 24;
SELECT 'network' AS model, * FROM evaluate(delay, later)
UNION ALL SELECT 'linear', * FROM evaluate(baseline, later)
ORDER BY rmse;

-- Score raw columns. The model scales the numbers and encodes the strings.
SELECT origin, count(*) AS flights, avg(delay(*)) AS predicted, avg(arr_delay) AS actual
FROM later GROUP BY origin ORDER BY origin;

EXPORT MODEL delay TO 'delay.onnx';
