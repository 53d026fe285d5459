<!-- Three pendulums in a row, each with a motor, and springs between their rods. -->
<mujoco model="pendulums">
  <option timestep="0.002" integrator="RK4"/>
  <default>
    <joint type="hinge" axis="0 1 0" damping="0.1" frictionloss="0.01"/>
    <geom type="sphere" size="0.03" pos="0 0 -0.5" mass="1" contype="0" conaffinity="0"/>
    <site pos="0 0 -0.25"/>
    <tendon stiffness="20" springlength="0.6"/>
    <motor ctrlrange="-1 1"/>
  </default>
  <worldbody>
    <body pos="-0.6 0 1"><joint name="left"/><geom/><site name="left"/></body>
    <body pos="0 0 1"><joint name="middle"/><geom/><site name="middle"/></body>
    <body pos="0.6 0 1"><joint name="right"/><geom/><site name="right"/></body>
  </worldbody>
  <tendon>
    <spatial name="fixed"><site site="left"/><site site="middle"/></spatial>
    <spatial name="hooked"><site site="middle"/><site site="right"/></spatial>
  </tendon>
  <actuator>
    <motor joint="left"/>
    <motor joint="middle"/>
    <motor joint="right"/>
  </actuator>
</mujoco>
