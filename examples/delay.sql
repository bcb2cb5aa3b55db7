-- The predicted arrival delay of each airline, in minutes. Run from the repository's root.
CREATE MODEL delay FROM 'examples/mlp.onnx';

SELECT carrier,
       count(*) AS flights,
       avg(delay(month, day, hour, dep_delay, distance, air_time,
                 temp, humid, wind_speed, precip, pressure, visib)) AS predicted_delay
FROM 'examples/trips.parquet'
WHERE distance > 300
GROUP BY carrier
ORDER BY carrier;
